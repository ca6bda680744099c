"""The cells by which animals enter a Jolly-Seber model."""

import numpy as np

from ecocapture.hmm.autodiff import value_of
from tests.catalogue import fitted, simulated
from tests.test_common import likelihood_of, random_points


def test_rounding_never_makes_the_chance_of_staying_outside_negative():
    """Its logarithm would be NaN, and the most likely path of states would be nonsense."""
    name = "three_groups"
    outside = fitted(name).fit_.structure.declaration.states.index("not entered")
    cells = likelihood_of(name, simulated(name)).blocks[0].cells(random_points(name, 200))
    stays = value_of(cells.transition[outside, outside])
    assert (stays[:-1] > 0).all()
    assert np.array_equal(stays[-1], np.zeros_like(stays[-1]))
