"""What the figures share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: "Axes | None", size: tuple[float, float] = (6.4, 4)) -> "Axes":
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
    shown = (f"{value:.4g}" if isinstance(value, float) else value for value in values)
    return plain(", ".join(f"{name} {value}" for name, value in zip(names, shown, strict=True)))


def plain(label: Any) -> str:
    """A label that matplotlib will not take for mathematics."""
    return str(label).replace("$", r"\$")


def whole_ticks(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True))
