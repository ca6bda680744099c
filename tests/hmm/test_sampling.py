"""Both simulators of a hidden Markov model, against the enumeration of its paths."""

import itertools
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from ecocapture.hmm.count_sampling import multinomial, sample_counts, split_groups
from ecocapture.hmm.dynamics import Dynamics
from ecocapture.hmm.sampling import sample_animals

N_STATES = N_EVENTS = 3
START = np.array([0, 2, 1, 0])
RECORDED = np.array([[1, 1, 1, 1], [1, 1, 1, 1], [1, 1, 0, 1], [0, 1, 0, 1]], bool).T
REMEMBERS = np.array([True, True, False])


def matrices(n_batch):
    """Initial, transition and event matrices, as (from, to, time, regime, batch, row)."""
    rng = np.random.default_rng(0)

    def random(allowed, n_times, n_regimes):
        shape = (*np.shape(allowed), n_times, n_regimes, n_batch, len(START))
        weights = rng.uniform(0.1, 1, shape) * np.array(allowed)[..., None, None, None, None]
        return weights / weights.sum(axis=1, keepdims=True)

    moves, events = [[1, 1, 1], [1, 1, 1], [0, 0, 1]], [[1, 1, 1], [1, 0, 1], [1, 0, 0]]
    return random([[1, 1, 0]], 1, 1).swapaxes(0, 1), random(moves, 3, 3), random(events, 4, 3)


def dynamics(n_batch):
    initial, moves, events = matrices(n_batch)
    opening = np.take_along_axis(events[:, :, :, :1], START.reshape(1, 1, 1, 1, 1, -1), axis=2)
    cells = (
        {key: dense[key] for key in np.ndindex(dense.shape[:2]) if dense[key].any()}
        for dense in (initial, opening, moves, events)
    )
    return Dynamics(N_STATES, 3, n_batch, *cells, START, RECORDED, REMEMBERS)


def enumerated(n_batch, batch, row):
    """The probability of each history, summed over every path of states and events."""
    initial, moves, events = (dense[..., batch, row] for dense in matrices(n_batch))
    paths = [(None, 0, (0,) * START[row], 1.0)]
    for t in range(START[row], len(RECORDED)):
        longer = []
        for (state, regime, history, chance), to, event in itertools.product(
            paths, range(N_STATES), range(N_EVENTS)
        ):
            if state is None:
                chance *= initial[to, 0, 0, 0]
            else:
                regime = (2 if history[-1] > 0 else min(regime, 1)) * REMEMBERS[t - 1]
                chance *= moves[state, to, t - 1, regime]
            if chance := chance * events[to, event, t, regime]:
                longer.append((to, regime, (*history, event if RECORDED[t, row] else -1), chance))
        paths = longer
    chances = Counter()
    for *_, history, chance in paths:
        chances[history] += chance
    return chances


def assert_frequencies(events, count, chances):
    observed = Counter()
    for history, n in zip(map(tuple, events.tolist()), count.tolist(), strict=True):
        observed[history] += n
    assert observed.keys() <= chances.keys()
    expected = count.sum() * np.array(list(chances.values()))
    assert 1e-4 < stats.chisquare([observed[h] for h in chances], expected).pvalue < 1 - 1e-4


def test_animals_have_the_enumerated_frequencies():
    row = np.repeat(np.argsort(START), 20_000)
    events = sample_animals(dynamics(1), row, np.random.default_rng(0))
    for k in range(len(START)):
        assert_frequencies(events[row == k], np.ones(20_000), enumerated(1, 0, k))


@pytest.mark.parametrize(("n_groups", "size"), [(1, 10**12), (3000, 3), (8000, 1)])
def test_counts_have_the_enumerated_frequencies(n_groups, size):
    kind, rng = np.tile(np.arange(2 * len(START)), n_groups), np.random.default_rng(0)
    events, count, group = sample_counts(dynamics(2), kind, np.full(len(kind), size), rng)
    assert (count > 0).all()
    assert (np.bincount(group, count) == size).all()
    assert len(set(zip(group.tolist(), map(bytes, events), strict=True))) == len(group)
    for k in range(2 * len(START)):
        chances = enumerated(2, *divmod(k, len(START)))
        assert_frequencies(events[kind[group] == k], count[kind[group] == k], chances)


def test_a_split_has_the_multinomial_distribution():
    chances, n = np.array([0.5, 0.0, 0.2, 0.3]), 20_000
    group, outcome, count = split_groups(
        np.full(n, 3), np.tile(7 * chances[:, None], n), np.random.default_rng(0)
    )
    table = np.zeros((n, 4), int)
    table[group, outcome] = count
    ways = [way for way in np.ndindex(4, 1, 4, 4) if sum(way) == 3]
    exact = dict(zip(ways, stats.multinomial(3, chances).pmf(ways), strict=True))
    assert_frequencies(table, np.ones(n), exact)


def test_rounding_puts_no_animal_in_an_impossible_outcome():
    rng = np.random.default_rng(0)
    weights = rng.random((6, 1000)) * np.array([1, 0, 1, 1, 0, 0])[:, None]
    drawn = multinomial(np.full(1000, 10**17), weights, rng)
    assert not drawn[weights == 0].any()
    assert (drawn.sum(axis=0) == 10**17).all()
