import numpy as np
import pytest

from ecocapture.hmm import operations
from ecocapture.hmm.autodiff import Node, Traced

FUNCTIONS = {
    "arithmetic": lambda a, b: (a - b) * (2 - a) / (b + 3) + 1 / a - (-b) / 2,
    "powers": lambda a, b: a**b + 2**a + b**1.5 + np.sqrt(a),
    "elementwise": lambda a, b: np.exp(a) * np.log(b) + np.sin(a * b) + np.cos(b) * np.tanh(a),
    "small": lambda a, b: np.log1p(a) + np.expm1(b) + np.float64(2) * a,
    "extremes": lambda a, b: np.minimum(a, b) + np.maximum(a, 0.5) * b,
    "shifts": lambda a, b: (
        operations.from_interval_before(
            operations.at_interval_end(a) * operations.at_interval_start(a * b)
        )
        + operations.on_first_occasion(a)
    ),
    "sums": lambda a, b: operations.sum_from_here(a * b) / operations.sum_over_time(a),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives_equal_differences(name):
    function, rng = FUNCTIONS[name], np.random.default_rng(0)
    values = [rng.uniform(0.2, 0.9, shape) for shape in [(4, 2, 1), (1, 2, 3)]]
    tape = []
    inputs = [Traced(np, value, Node(tape)) for value in values]
    result = function(*inputs)
    weight = rng.normal(size=result.value.shape)
    result.backward(weight)
    directions = [rng.normal(size=value.shape) for value in values]
    ahead, behind = (
        function(*(Traced(np, v + h * d) for v, d in zip(values, directions, strict=True))).value
        for h in (1e-6, -1e-6)
    )
    found = sum((x.gradient * d).sum() for x, d in zip(inputs, directions, strict=True))
    assert found == pytest.approx((weight * (ahead - behind)).sum() / 2e-6, rel=1e-7)


def test_what_cannot_be_differentiated_is_refused():
    x = Traced(np, np.ones((1, 1, 1)))
    with pytest.raises(TypeError, match=r"np\.floor cannot be applied"):
        np.floor(x)
    with pytest.raises(TypeError, match="not `if`"):
        bool(x)
