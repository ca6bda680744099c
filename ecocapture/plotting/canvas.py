"""Axes, labels and ticks that all the figures use."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: "Axes | None", size: tuple[float, float] = (6.4, 4)) -> "Axes":
    """Return ``ax``, or new axes of this size in inches if it is None."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib: in the ecocapture folder, run pip install ".[plot]".'
        ) from error
    return plt.subplots(figsize=size, layout="constrained")[1]


def describe(names: Sequence[str], values: Sequence[Any]) -> str:
    """Return a label such as "sex F, mass 18.5"."""
    shown = (f"{value:.4g}" if isinstance(value, float) else value for value in values)
    return plain(", ".join(f"{name} {value}" for name, value in zip(names, shown, strict=True)))


def plain(label: Any) -> str:
    """Escape the dollar signs in a label, which matplotlib would take for mathematics."""
    return str(label).replace("$", r"\$")


def check_result(result: Any, expected: type, maker: str) -> None:
    """Refuse anything but the result that a plot draws. ``maker`` is what returns that."""
    if not isinstance(result, expected):
        raise ValueError(f"This plot draws the result of {maker}, not {type(result).__name__}.")


def whole_ticks(axis: Any) -> None:
    """Put an axis's ticks on whole numbers."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True))
