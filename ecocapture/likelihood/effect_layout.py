"""Find which random effects share no data, so that their Hessian is block diagonal."""

from collections.abc import Mapping, Sequence

import numpy as np

from ecocapture.design.grid import Grid
from ecocapture.design.limits import check_size
from ecocapture.design.random_coordinates import RandomCoordinates
from ecocapture.design.table_grid import TableGrid
from ecocapture.inference.joint import Layout
from ecocapture.likelihood.total import Likelihood

# Each direction takes three gradients at each step of a fit, and the border is a dense matrix.
_MOST_DIRECTIONS = 1000
# The pairs of a row and a level that occur together, as two arrays.
_Uses = tuple[np.ndarray, np.ndarray]


def effect_layout(likelihood: Likelihood, size: int) -> Layout:
    """Return the layout of points of this length that needs the fewest directions.

    The levels of one term make the blocks. The terms that are nested in it join those blocks, and
    the others make the border.
    """
    terms, grids = likelihood.structure.random, likelihood.grids()
    uses = [_uses(placed, grids[placed.parameter]) for placed in terms]
    choices = [_blocks_of(k, uses, terms) for k, used in enumerate(uses) if used is not None]
    integrated = likelihood.structure.integrated(size)
    layouts = [_layout(terms, blocks, integrated) for blocks in ({}, *choices)]
    best = min(layouts, key=lambda layout: layout.blocks.shape[1] + len(layout.border))
    check_size(
        f"The model, with {' and '.join(placed.term.text for placed in terms)},",
        best.blocks.shape[1] + len(best.border),
        "random effects that are tied to each other by the data",
        _MOST_DIRECTIONS,
        "One grouping, and those nested in it, may have any number of levels. Pool those of the "
        "others, or leave them out.",
    )
    return best


def levels_on(placed: RandomCoordinates, grid: Grid) -> np.ndarray:
    """Return the ``(cell, time, row)`` numbers of a term's levels; -1 where none is needed."""
    grouping = placed.term.grouping
    table, position = grid.combinations(grouping.variables, grid.needed)
    return np.append(grouping.numbers(table), -1)[position]


def _uses(placed: RandomCoordinates, grid: Grid) -> _Uses | None:
    """Return the rows and levels that occur together, or None if they form no blocks.

    They form none if all the rows have the same levels, or if the rows are not independent.
    """
    if isinstance(grid, TableGrid) and grid.table_rows.variables.are_linked:
        return None
    levels = levels_on(placed, grid)
    if levels.shape[2] == 1:
        return None
    return np.nonzero(levels >= 0)[2], levels[levels >= 0]


def _blocks_of(
    lead: int, uses: Sequence[_Uses | None], terms: Sequence[RandomCoordinates]
) -> dict[int, np.ndarray]:
    """Return, for each term that is nested in the ``lead``, the block of each of its levels.

    Only a model's histories, or its one table, have covariates, so all terms share their rows.
    """
    n_rows = max(used[0].max(initial=0) for used in uses if used is not None) + 1
    n_blocks, (rows, levels) = terms[lead].term.n_levels, uses[lead] or ((), ())
    # The rows that do not use the lead make one more block.
    block_of_row = np.full(n_rows, n_blocks)
    block_of_row[rows] = levels
    for k in range(len(terms)):
        # They may have a level of it all the same, which only another parameter uses.
        same = terms[k].term.grouping.variables == terms[lead].term.grouping.variables
        if same and (used := uses[k]) is not None:
            numbers = terms[lead].term.grouping.numbers(terms[k].term.grouping.levels)
            block_of_row[used[0]] = np.where(numbers < 0, n_blocks, numbers)[used[1]]
    nested = {}
    for k, used in enumerate(uses):
        if used is not None:
            # A level without data may be anywhere, so these are spread out.
            block = np.arange(terms[k].term.n_levels) % (n_blocks + 1)
            block[used[1]] = block_of_row[used[0]]
            if (block[used[1]] == block_of_row[used[0]]).all():
                nested[k] = block
    return nested


def _layout(
    terms: Sequence[RandomCoordinates], blocks_of: Mapping[int, np.ndarray], integrated: np.ndarray
) -> Layout:
    """Return the layout in which some terms' levels lie in these blocks."""
    none, factors, size, unscaled = np.zeros(0, int), [], len(integrated), integrated.copy()
    inside, owners, border = [none], [none], [none]
    for k, placed in enumerate(terms):
        positions, cells = placed.positions[:, :-1], np.full((len(placed.units),) * 2, size)
        cells[placed.cells] = np.arange(size)[placed.spread]
        factors.append((cells, positions))
        unscaled[placed.effects] = False
        (inside if k in blocks_of else border).append(positions.ravel())
        if k in blocks_of:
            owners.append(np.tile(blocks_of[k], len(positions)))
    _, owner, counts = np.unique(np.concatenate(owners), return_inverse=True, return_counts=True)
    order = np.argsort(owner, kind="stable")
    place = np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)
    blocks = np.full((len(counts), counts.max(initial=0)), size)
    blocks[owner[order], place] = np.concatenate(inside)[order]
    border.append(np.flatnonzero(unscaled))
    return Layout(size, np.flatnonzero(~integrated), blocks, np.concatenate(border), factors)
