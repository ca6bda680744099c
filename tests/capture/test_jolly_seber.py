import numpy as np
import pandas as pd
import pytest
from scipy import special
from statsmodels.tools.numdiff import approx_fprime

from ecocapture import JollySeber, Param
from ecocapture.datasets import load_walleye
from tests.by_hand import js_logliks, seen_matrix
from tests.catalogue import roughened

PENT = np.array([0.4, 0.2, 0.1, 0.2, 0.1])


def population(n, seed):
    rng = np.random.default_rng(seed)
    animals = pd.DataFrame({"sex": rng.choice(["F", "M"], n), "size": rng.normal(size=n)})
    values = {"phi": 0.75, "p": {"Intercept": 0, "size": 0.6}, "pent": PENT}
    return animals, JollySeber(p="~ size").simulate(
        animals, n_occasions=5, values=values, random_state=rng
    )


def test_horvitz_thompson_with_a_covariate_groups_and_losses():
    X = population(1500, 0)[1]
    X = roughened(X)
    model = JollySeber(p="~ size", groups="sex").fit(X)
    seen, lost, size = seen_matrix(X), X["freq"].to_numpy() < 0, X[["size"]].to_numpy()
    last, sexes = 4 - seen[:, ::-1].argmax(axis=1), [X["sex"] == "F", X["sex"] == "M"]

    def by_hand(coef):
        phi, p = special.expit(coef[0]), special.expit(coef[1] + coef[2] * size)
        pent = special.softmax([0, coef[3], *(coef[3] + coef[4:])])
        logliks, caught = js_logliks(seen, phi, p, pent, lost)
        lag = np.arange(5) - np.arange(5)[:, None]
        present, removed = (
            pent @ ((lag >= 0) * phi**lag),
            lost[:, None] * ((lag > 0) * phi**lag)[last],
        )
        N = np.concatenate([(present / caught[s, None] - removed[s]).sum(axis=0) for s in sexes])
        binomial = np.concatenate(
            [((1 - caught[s]) / caught[s] ** 2).sum() * present**2 for s in sexes]
        )
        return logliks, N, binomial, (1 / caught).sum()

    logliks, N, binomial, total = by_hand(model.coef_.to_numpy())
    slopes = approx_fprime(model.coef_.to_numpy(), lambda c: by_hand(c)[1], centered=True)
    variance = np.diag(slopes @ model.cov_.to_numpy() @ slopes.T) + binomial
    np.testing.assert_allclose(model.score_samples(X), logliks)
    np.testing.assert_allclose(model.estimates_["N"]["estimate"], N)
    np.testing.assert_allclose(model.estimates_["N"]["se"], np.sqrt(variance), rtol=1e-6)
    np.testing.assert_allclose(model.estimates_["N_total"]["estimate"], N[:5] + N[5:])
    assert model.estimates_["N_super_total"]["estimate"].item() == pytest.approx(total)
    assert model.estimates_["B"]["estimate"].sum() == pytest.approx(total)


def test_the_two_likelihoods_agree_on_large_data():
    X = JollySeber(0.75, 0.4, PENT).simulate(n=200_000, n_occasions=5, random_state=0)
    conditional, full = (JollySeber(likelihood=kind).fit(X) for kind in ("conditional", "full"))
    for name in ("phi", "pent", "N", "B", "N_super"):
        tables = (model.estimates_[name][["estimate", "se"]] for model in (conditional, full))
        np.testing.assert_allclose(*tables, rtol=2e-4)
    assert full.n_params_ == conditional.n_params_ + 1
    assert full.deviance_ > conditional.deviance_ > 0


@pytest.mark.parametrize("likelihood", ["conditional", "full"])
def test_an_occasion_not_surveyed_equals_capture_fixed_at_zero(likelihood):
    X = JollySeber(0.75, [0.5, 0.5, 0, 0.5, 0.5], 0.15).simulate(
        n=900, n_occasions=5, random_state=0
    )
    X = roughened(X)
    dotted = X.assign(ch=X["ch"].str[:2] + "." + X["ch"].str[3:])
    found = JollySeber(pent="~ 1", likelihood=likelihood).fit(dotted)
    expected = JollySeber(p=Param(fixed={"time == 3": 0}), pent="~ 1", likelihood=likelihood).fit(X)
    assert found.loglik_ == pytest.approx(expected.loglik_)
    pd.testing.assert_frame_equal(found.estimates_["N"], expected.estimates_["N"])


def test_surveys_that_differ_within_a_group():
    X = pd.DataFrame(
        {"ch": ["1101", "0110", "1011", "1.01", "1.10", "0.11"] * 5, "site": list("aaabbb") * 5}
    )
    with pytest.warns(UserWarning, match="different occasions"):
        JollySeber().fit(X)
    with pytest.raises(ValueError, match=r'row 3 \(ch "1.01"\).*groups='):
        JollySeber(likelihood="full").fit(X)
    assert JollySeber(likelihood="full", groups="site").fit(X).converged_


def test_certain_capture_counts_the_animals_seen():
    X = JollySeber(0.7, 1, PENT).simulate(n=400, n_occasions=5, random_state=0)
    (row,) = JollySeber(p=1).fit(X).estimates_["N_super"].to_dict("records")
    assert (row["estimate"], row["status"]) == (pytest.approx(400), "fixed")


def test_walleye_are_pooled_over_the_sexes():
    X = load_walleye()
    model = JollySeber("~ 1", "~ time", Param("~ time", fixed={"time in (2, 4, 6)": 0})).fit(X)
    phi, p, pent = (model.estimates_[name]["estimate"].to_numpy() for name in ("phi", "p", "pent"))
    logliks = js_logliks(seen_matrix(X), phi, p, pent, X["freq"].to_numpy() < 0)[0]
    assert model.loglik_ == pytest.approx(logliks @ X["freq"].abs(), abs=1e-6)
    assert "F as 1, M as 1, U as 1" in model.summary()


@pytest.mark.slow
def test_intervals_cover_the_truth():
    covered = []
    for seed in range(400):
        model = JollySeber(p="~ size").fit(population(800, seed)[1])
        truth = {"phi": 0.75, "N_super": 800, "pent": PENT, "B": 800 * PENT}
        tables = model.estimates_
        covered.append(
            np.hstack(
                [(tables[k]["lower"] <= v) & (v <= tables[k]["upper"]) for k, v in truth.items()]
            )
        )
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.033)


def test_a_carcass_is_found_once_and_only_if_marked():
    phi, p, r = 0.7, 0.4, [0.3, 0.2]
    model = JollySeber(phi, p, [1, 0, 0], r).fit(["120", "102", "012"])
    seen = p + (1 - p) * phi * (p + (1 - p) * phi * p)
    late = phi * (1 - phi) * r[1] * p * (1 - p)
    expected = np.array([p * (1 - phi) * r[0], late, late]) / seen
    np.testing.assert_allclose(np.exp(model.score_samples(["120", "102", "012"])), expected)
    np.testing.assert_allclose(model.estimates_["N"]["estimate"], 3 / seen * phi ** np.arange(3))


@pytest.mark.parametrize(
    ("r", "X", "message"),
    [
        (
            "~ 1",
            ["1100", "1210", "1202"],
            r'row 1 .* "1" on occasion 3.* after "2" on occasion 2; 1 more row does too: 2',
        ),
        ("~ 1", ["1100", "0200"], "row 1 .* found dead before it was marked"),
        (None, ["1100", "1200"], 'unknown code "2".*With r given'),
    ],
)
def test_impossible_recoveries(r, X, message):
    with pytest.raises(ValueError, match=message):
        JollySeber(r=r).fit(X)


def test_removal_entry_gives_back_the_entrants():
    model = JollySeber(groups="sex").fit(population(900, 0)[1])
    table = model.removal_entry(1500)
    gamma = table["estimate"].to_numpy().reshape(2, 5)
    outside = 1500 * np.cumprod(np.c_[np.ones(2), 1 - gamma[:, :4]], axis=1)
    np.testing.assert_allclose((outside * gamma).ravel(), model.estimates_["B"]["estimate"])
    assert table["se"][0] == pytest.approx(model.estimates_["B"]["se"][0] / 1500)
    with pytest.raises(ValueError, match="Give a larger number"):
        model.removal_entry(100)
