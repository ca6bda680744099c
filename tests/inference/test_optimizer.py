"""The optimiser's work does not grow with the coefficients, and little of it is wasted."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from ecocapture import CormackJollySeber, JollySeber, Param
from ecocapture.inference.objective import Objective
from ecocapture.inference.optimizer import SAME_OPTIMUM, minimize
from ecocapture.inference.quasi_newton import InverseHessian
from ecocapture.inference.starts import scatter


def daily(n_occasions):
    """So few are caught that p is 0 on some occasions."""
    X = CormackJollySeber(0.95, 0.08).simulate(
        n=6 * n_occasions, n_occasions=n_occasions, random_state=0
    )
    return CormackJollySeber(p="~ time", n_starts=1).fit(X)


def test_iterations_do_not_grow_with_the_coefficients():
    few, many = daily(24), daily(240)
    assert many.converged_
    assert "boundary" in set(many.estimates_["p"]["status"])
    assert many.starts_["n_iter"].item() <= min(60, 1.5 * few.starts_["n_iter"].item())


def test_the_axes_lead_to_the_same_optimum_as_the_coordinates():
    X = JollySeber(0.75, 0.35, 0.08).simulate(n=300, n_occasions=10, random_state=0)
    model = JollySeber(Param("~ time", link="probit"), Param("~ time", fixed={"time == 1": 1}))
    objective = model.set_params(n_starts=1).fit(X).fit_.objective()
    plain = minimize(replace(objective, axes=None), objective.centre[None], 500)
    assert plain.converged.all()
    assert -model.loglik_ == pytest.approx(plain.values[0], abs=1e-6)


def test_each_axis_moves_one_value_and_has_its_weight():
    model = daily(24)
    fit, axes = model.fit_, model.fit_.objective().axes()
    points = fit.extended(np.vstack([fit.generic_point, fit.generic_point + axes.matrix.T]))
    values = np.hstack([fit.estimands.quantity(name, points).values for name in ("phi", "p")])
    moves = special.logit(values[1:]) - special.logit(values[0])
    moved = moves.argmax(axis=1)
    np.testing.assert_allclose(moves, np.eye(24)[moved], atol=1e-9)
    p = values[0, moved]
    np.testing.assert_allclose(axes.weights(fit.generic_point[None])[0], 4 * p * (1 - p))


def test_starts_that_reach_a_known_optimum_stop_early_and_a_better_one_does_not():
    fit = daily(24).fit_
    objective, best = fit.objective(), fit.optimum.value
    starts = scatter(objective, 4, 2.5, np.random.default_rng(0))
    whole, cut, better = (
        minimize(objective, starts, 500, to_beat=known) for known in (None, best, best + 1)
    )
    assert cut.converged.all()
    np.testing.assert_allclose(cut.values, best, atol=SAME_OPTIMUM, rtol=0)
    assert cut.n_iter.sum() < 0.75 * whole.n_iter.sum()
    assert better.values.min() == pytest.approx(best, abs=1e-7)


def test_a_boundary_is_reached_in_fewer_steps_than_logits():
    def no_successes(points, problems):
        return 100 * np.logaddexp(0, points[:, 0]), 100 * special.expit(points)

    objective = Objective(no_successes, np.zeros(1), 100.0, np.full(1, 25.0), 0.001)
    end = minimize(objective, np.zeros((1, 1)), 100)
    assert end.converged.all()
    assert end.n_iter[0] < -0.7 * end.points[0, 0]


@pytest.mark.parametrize("memory", [3, 10])
def test_the_compact_form_is_the_bfgs_update_over_the_steps_that_are_kept(memory):
    rng, n, both = np.random.default_rng(0), 6, np.arange(2)
    roots = rng.normal(size=(2, n, n))
    hessians, steps = roots @ roots.mT + np.eye(n), rng.normal(size=(8, 2, n))
    estimate = InverseHessian(np.ones(n), np.zeros(n, int), 2, memory)
    estimate.reset(both, np.eye(n))
    # The second problem misses some steps, as one does while it backtracks.
    taken = [list(range(8)), [0, 2, 3, 7]]
    for k, step in enumerate(steps):
        which = both[[k in each for each in taken]]
        estimate.update(which, step[which], np.vecdot(hessians, step[:, None])[which])
    gradient = rng.normal(size=(2, n))
    found = estimate.times(both, gradient, np.zeros((2, n)))
    for problem in both:
        inverse = np.eye(n)
        for s in steps[taken[problem][-memory:], problem]:
            y = hessians[problem] @ s
            projection = np.eye(n) - np.outer(s, y) / (s @ y)
            inverse = projection @ inverse @ projection.T + np.outer(s, s) / (s @ y)
        np.testing.assert_allclose(found[problem], inverse @ gradient[problem])
