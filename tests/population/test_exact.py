"""The exact likelihood of counts: its yearly step, its gradient, and its use on a device."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from statsmodels.tools.numdiff import approx_fprime

from ecocapture import IntegratedPopulation
from ecocapture.hmm.backend import Backend
from ecocapture.population.counts import ERRORS
from ecocapture.population.yearly_change import YearlyChange
from tests.catalogue import slow_unless
from tests.population import field_data
from tests.test_devices import backend_named, counting

COUNTS = pd.DataFrame({"time": [1, 2, 3, 5, 6], "count": [9, 14, 11, 17, 15]})
RELEASES = pd.DataFrame({"time": [2], "stage": 1, "count": 2})
OF_COUNTS = {"count_sd": 0.8, "count_p": 0.8, "count_dispersion": 0.05}


@pytest.mark.parametrize(("n", "n_roots"), [(40, 128), (47, 135), (64, 160)])
def test_a_year_is_survivors_plus_young_plus_immigrants(n, n_roots):
    totals, before = np.arange(n), np.random.default_rng(0).dirichlet(np.ones(n))
    angles = -2 * np.pi * np.arange(n_roots // 2 + 1) / n_roots
    rates = [np.full((1, 1, 1, 1), rate) for rate in (0.5, 0.3, 0.7, 2.0)]
    step = YearlyChange(np, angles[None, None], n, n_roots)
    matrix = [
        np.convolve(stats.binom.pmf(totals, k, 0.5), stats.poisson.pmf(totals - 2, 0.3 * k + 0.7))
        for k in totals
    ]
    after = step.apply(before.reshape(1, 1, n, 1), rates).ravel()
    np.testing.assert_allclose(after, before @ np.array(matrix)[:, :n], atol=1e-13)


@pytest.mark.parametrize("error", [slow_unless(e == "beta_binomial", e) for e in ERRORS])
def test_the_gradient_is_exact_on_the_host_and_on_a_device(error):
    fixed = {name: OF_COUNTS[name] for name in ERRORS[error]}
    model = IntegratedPopulation(phi=0.5, f="~ 1", immigration=0.7, process="exact", max_total=150)
    model.set_params(count_error=error, **fixed)
    fit = model.fit(counts=COUNTS, releases=RELEASES).fit_
    points = fit.point + np.array([[0.2], [-0.1]])
    values, gradients = (on_host := fit.likelihood.bind(Backend()))(points)
    numeric = approx_fprime(points[0], lambda x: on_host(x[None])[0][0], centered=True)
    np.testing.assert_allclose(gradients[0], numeric, rtol=1e-5)
    found = fit.likelihood.bind(backend_named("strict"))(points)
    np.testing.assert_allclose(np.column_stack(found), np.column_stack([values, gradients]))


def small_population():
    tables = field_data.population(0)
    return tables | {"counts": tables["counts"].assign(count=tables["counts"]["count"] // 10)}


@pytest.mark.slow
@pytest.mark.parametrize("library", ["strict", "cupy"])
def test_a_fit_runs_on_a_device(library, monkeypatch):
    backend, tables = backend_named(library), small_population()
    model = IntegratedPopulation(
        f="~ Time", immigration="~ 1", female_share=0.5, count_error="poisson", process="exact"
    )
    expected = clone(model).fit(**tables)
    monkeypatch.setattr(backend.xp.fft, "irfft", counting(backend.xp.fft.irfft, devices := []))
    on_device = backend.asarray(np.zeros(1))
    found = model.set_params(backend=on_device).fit(**tables)
    assert devices
    assert all(device == on_device.device for device in devices)
    assert found.loglik_ == pytest.approx(expected.loglik_, abs=1e-6)
    point = expected.fit_.point + 0.1
    function = expected.fit_.likelihood.bind(backend)
    numeric = approx_fprime(point, lambda x: function(x[None])[0][0], centered=True)
    np.testing.assert_allclose(function(point[None])[1][0], numeric, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_counts_without_overdispersion_give_the_poisson_fit():
    model, tables = IntegratedPopulation(female_share=0.5, process="exact"), small_population()
    poisson = clone(model).set_params(count_error="poisson").fit(**tables)
    model.set_params(count_error="negative_binomial").fit(**tables)
    assert model.converged_
    assert model.estimates_["count_dispersion"]["status"].tolist() == ["boundary"]
    assert model.loglik_ == pytest.approx(poisson.loglik_, abs=1e-6)
    pd.testing.assert_frame_equal(
        model.estimates_["N_total"], poisson.estimates_["N_total"], rtol=1e-4
    )
