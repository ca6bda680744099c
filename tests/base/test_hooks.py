"""A hook that the manual does not document must be needed by at least two classes."""

from inspect import getattr_static, isclass, isfunction

import pytest

import ecocapture
from ecocapture.base.open_population import AbundanceModel
from ecocapture.capture.hidden.trait import Trait
from ecocapture.model.blueprint import Blueprint
from ecocapture.occupancy.parts import Part
from ecocapture.population.staged_captures import StagedCJS

DOCUMENTED = {"_parameters", "_declare", "_derived", "_dead", "_state_axis"}
BASES = {ecocapture.MultieventModel, ecocapture.SuperpopulationModel}
PUBLIC = [getattr(ecocapture, name) for name in ecocapture.__all__]
# StagedCJS is the model of histories inside IntegratedPopulation.
CLASSES = [*(item for item in PUBLIC if isclass(item) and item not in BASES), StagedCJS]


def hooks_of(base):
    declared = [name for name, x in vars(base).items() if isfunction(x) or isinstance(x, property)]
    names = {*declared, *base.__annotations__} - DOCUMENTED - {"_", *dir(base.__base__)}
    return [name for name in names if name.startswith("_") and not name.startswith("__")]


@pytest.mark.parametrize("base", [Blueprint, AbundanceModel, Trait, Part])
def test_every_undocumented_hook_is_overridden_at_least_twice(base):
    def users(hook):
        default = getattr_static(base, hook)
        return [
            c for c in CLASSES if issubclass(c, base) and getattr_static(c, hook) is not default
        ]

    assert hooks_of(base)
    assert not {hook: users(hook) for hook in hooks_of(base) if len(users(hook)) < 2}
