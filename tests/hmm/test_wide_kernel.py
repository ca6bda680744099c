"""The wide kernel against a sum over every path."""

import itertools

import numpy as np
import pytest
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from ecocapture.hmm.autodiff import Node, Traced
from ecocapture.hmm.wide import WideChain, multiply_within_seasons

N_STATES, N_ROWS = 3, 2


class Dense:
    """An operator whose one input holds every cell, by target and then source."""

    def apply(self, x, inputs):
        return inputs[0].reshape(N_STATES, N_STATES) @ x

    def pull_back(self, g, x, inputs, wanted):
        to_cells = (g @ x.mT).reshape(inputs[0].shape)
        return [inputs[0].reshape(N_STATES, N_STATES).T @ g, *(to_cells for _ in wanted)]


def by_paths(initial, evidence, moves):
    """Each row's likelihood, and its ``(occasion, state, row)`` joint probabilities."""
    joint = np.zeros((len(evidence) + 1, N_STATES, N_ROWS))
    for path in itertools.product(range(N_STATES), repeat=len(joint)):
        chance = initial[0, 0, path[0]]
        for t, (a, b) in enumerate(itertools.pairwise(path)):
            chance = chance * moves[t, 0, b * N_STATES + a] * evidence[t, 0, b]
        joint[range(len(path)), path] += chance
    return joint[0].sum(axis=0), joint


@pytest.mark.parametrize("n_intervals", [0, 1, 3])
@pytest.mark.parametrize("moving", [True, False])
def test_likelihood_smoothing_and_gradient_equal_a_sum_over_paths(n_intervals, moving):
    rng, tape = np.random.default_rng(0), []
    shapes = [(1, 1, N_STATES, N_ROWS), (n_intervals, 1, N_STATES, N_ROWS)]
    arrays = [rng.random(shape) for shape in (*shapes, (n_intervals, 1, N_STATES**2, 1))]
    if not moving:
        arrays[2] = np.broadcast_to(np.eye(N_STATES).reshape(-1, 1), arrays[2].shape)
    initial, evidence, moves = traced = [Traced(np, array, Node(tape)) for array in arrays]
    step = (Dense(), [moves]) if moving else (None, [])
    chain, (likelihood, joint) = WideChain(n_intervals, initial, *step, evidence), by_paths(*arrays)

    loglik, weight = chain.loglik(), np.array([[[2.0, 3.0]]])
    np.testing.assert_allclose(loglik.value[0, 0], np.log(likelihood))
    np.testing.assert_allclose(chain.logliks_by_occasion().sum(axis=0)[0], np.log(likelihood))
    np.testing.assert_allclose(chain.smooth()[:, 0], joint / likelihood)
    loglik.backward(weight)
    for k in range(2 + moving if n_intervals else 1):

        def total(x, k=k):
            changed = [*arrays[:k], x.reshape(arrays[k].shape), *arrays[k + 1 :]]
            return np.log(by_paths(*changed)[0]) @ weight.ravel()

        numeric = approx_fprime(arrays[k].ravel(), total, centered=True)
        np.testing.assert_allclose(traced[k].gradient.ravel(), numeric, rtol=1e-6)


def test_a_hidden_number_with_many_surveys_does_not_underflow():
    """Repeated counts of a Poisson number, whose product is far below the smallest float."""
    numbers, n_surveys = np.arange(300)[:, None], 400
    counts = np.random.default_rng(0).binomial([80, 150], 0.4, (n_surveys, 1, 1, 2))
    logs, prior = stats.binom.logpmf(counts, numbers, 0.4), stats.poisson.pmf(numbers, 100)
    season, members = np.zeros(n_surveys, int), np.arange(n_surveys)[None]
    with np.errstate(divide="ignore"):
        product, offset = multiply_within_seasons(Traced(np, np.exp(logs)), season, members)
    loglik = WideChain(0, product * Traced(np, prior[None, None]), None, [], None).loglik()
    expected = np.logaddexp.reduce(logs.sum(axis=0)[0] + np.log(prior), axis=0)
    assert expected.max() < -1000
    np.testing.assert_allclose((loglik.value + offset)[0, 0], expected)
