"""The kernel on random sparse chains, against enumeration, on every array library."""

import itertools

import numpy as np
import pandas as pd
import pytest

from ecocapture import JollySeber
from ecocapture.hmm.backend import Backend, to_host
from ecocapture.hmm.blocks import block_length, plan_blocks
from ecocapture.hmm.chain import Chain
from ecocapture.hmm.decoding import decode
from ecocapture.hmm.forward_backward import Wanted, backward, forward, smooth
from tests.catalogue import simulated
from tests.test_devices import backend_named

N_BATCH, N_ROWS = 2, 3


@pytest.fixture(params=["numpy", "strict", "jax", "cupy"])
def backend(request):
    chosen = backend_named(request.param)
    with chosen.scope():
        yield chosen


def random_cells(seed, n_intervals, late):
    """Cells of every broadcastable shape. They need not sum to 1."""
    rng = np.random.default_rng(seed)

    def cell():
        shape = [rng.choice([1, n]) for n in (max(n_intervals, 1), N_BATCH, N_ROWS)]
        return rng.uniform(0.1, 1, shape)

    start = rng.integers(0, n_intervals + 1, N_ROWS) * late
    t = np.arange(n_intervals + 1 if late else 1).reshape(-1, 1, 1)
    initial = {s: rng.uniform(0.1, 1, (1, N_BATCH, N_ROWS)) * (t == start) for s in (0, 2)}
    transition = {pair: cell() for pair in [(0, 0), (0, 1), (1, 2), (2, 0), (2, 2)]} | {(1, 1): 1}
    return initial, transition, [cell() for _ in range(3)], 1.0 * (t < start) if late else None


def on(backend, n_intervals, initial, transition, evidence, waiting):
    def send(cell):
        return backend.asarray(cell) if isinstance(cell, np.ndarray) else cell

    return Chain(
        backend.xp,
        n_intervals,
        {key: send(cell) for key, cell in initial.items()},
        {key: send(cell) for key, cell in transition.items()},
        [send(cell) for cell in evidence],
        send(waiting),
    )


def enumerate_paths(n_intervals, initial, transition, evidence, waiting):
    """Each path, with -1 before it starts, and its (batch, row) probability."""

    def at(cell, t):
        return cell[min(t, len(cell) - 1)] if isinstance(cell, np.ndarray) else cell

    for start in range(1 if waiting is None else n_intervals + 1):
        for path in itertools.product(range(3), repeat=n_intervals + 1 - start):
            chance = np.ones((N_BATCH, N_ROWS)) * at(initial.get(path[0], 0), start)
            for t, move in enumerate(itertools.pairwise(path), start):
                chance = chance * at(transition.get(move, 0), t) * at(evidence[move[1]], t)
            yield (-1,) * start + path, chance


@pytest.mark.parametrize(("n_intervals", "late"), [(0, False), (1, True), (3, False), (3, True)])
def test_passes_equal_enumeration(backend, n_intervals, late):
    cells = random_cells(n_intervals, n_intervals, late)
    chain = on(backend, n_intervals, *cells)
    paths, chances = map(np.array, zip(*enumerate_paths(n_intervals, *cells), strict=True))
    total = chances.sum(axis=0)
    np.testing.assert_allclose(to_host(forward(chain).loglik)[0], np.log(total), rtol=1e-12)
    for state, found in enumerate(smooth(chain)):
        expected = np.einsum("pt,pbr->tbr", paths == state, chances) / total
        np.testing.assert_allclose(to_host(found), expected, atol=1e-13)
    found = to_host(decode(chain, backend.asarray(np.zeros((1, 1, 1), bool))))
    np.testing.assert_array_equal(found, paths[chances.argmax(axis=0)].transpose(2, 0, 1))


@pytest.mark.parametrize("late", [False, True])
def test_backward_pass_equals_complex_step_derivatives(backend, late):
    cells = initial, transition, evidence, _ = random_cells(7, 3, late)
    moves = [pair for pair in transition if pair != (1, 1)]
    wanted = Wanted(list(initial), [(*pair, None) for pair in moves], range(3))
    weight, chain = np.array([[[1.0, 2.0, 0.5]]]), on(backend, 3, *cells)
    slopes = backward(chain, wanted, forward(chain, wanted), backend.asarray(weight))
    places = [(initial, s) for s in initial] + [(transition, pair) for pair in moves]
    rng = np.random.default_rng(0)
    for (holder, key), slope in zip(
        places + [(evidence, s) for s in range(3)], slopes, strict=True
    ):
        cell = holder[key]
        direction = rng.normal(size=cell.shape) * (cell > 0)
        holder[key] = cell + 1e-20j * direction
        total = sum(chance for _, chance in enumerate_paths(3, *cells))
        holder[key] = cell
        expected = (weight * np.log(total)).sum().imag / 1e-20
        assert slope.shape == cell.shape
        assert (to_host(slope) * direction).sum() == pytest.approx(expected, rel=1e-10)


def test_scaling_survives_thousands_of_occasions_and_floors_nothing():
    evidence = np.full((5000, 1, 2), 1e-3)
    evidence[2500, 0, 1] = 0
    chain = Chain(np, 5000, {0: np.ones((1, 1, 1))}, {(0, 0): 1}, [evidence])
    with Backend().scope():
        np.testing.assert_allclose(forward(chain).loglik.ravel(), [5000 * np.log(1e-3), -np.inf])


def test_blocks_cover_every_row_once_and_are_bounded():
    stratum = np.random.default_rng(0).choice(4, 30_000, p=[0.001, 0.009, 0.3, 0.69])
    blocks = plan_blocks(Backend(), stratum, 8192)
    np.testing.assert_array_equal(np.sort(np.concatenate(blocks)), np.arange(30_000))
    assert max(map(len, blocks)) <= 8192
    assert set(stratum[blocks[-1]]) == {3}


def test_a_device_gets_as_few_blocks_as_its_memory_allows():
    device, cohort = backend_named("strict"), np.arange(1_000_000) % 14
    assert len(plan_blocks(device, cohort, block_length(device, len(cohort), 15, 6))) == 1
    blocks = plan_blocks(device, cohort, block_length(device, len(cohort), 15, 20))
    assert [len(rows) for rows in blocks] == [250_000] * 4


def test_threads_change_no_digit(monkeypatch):
    X = simulated("js")
    monkeypatch.setattr(Backend, "vector_length", 16)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    alone = JollySeber("~ mass").fit(X)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setattr("ecocapture.hmm.backend.WORTH_A_THREAD", 1)
    pd.testing.assert_frame_equal(JollySeber("~ mass").fit(X).cov_, alone.cov_, check_exact=True)


def test_decoding_takes_a_cell_rounded_below_zero_as_zero():
    one = np.ones((1, 1, 1))
    moves = {(0, 0): (1 - 0.9 - 0.1) * one, (0, 1): one, (1, 1): 1}
    assert moves[0, 0] < 0
    with np.errstate(divide="ignore"):
        path = decode(Chain(np, 2, {0: one}, moves, [one, one]), np.zeros((1, 1, 1), bool))
    assert path.ravel().tolist() == [0, 1, 1]
