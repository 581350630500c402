"""The plot of ``specgrad fit``."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from specgrad.report.figures import add_legend, line_style, new_figure, style_axes

Points = tuple[np.ndarray, np.ndarray]
_MOST_POINTS = 5000


def regression_figure(
    train: Points,
    validation: Points,
    curve: Callable[[np.ndarray], np.ndarray],
    names: tuple[str, str],
    fits: Sequence[dict[str, Any]],
    chosen: int,
) -> Figure:
    """The points and the ``chosen`` degree's curve; for several ``fits``, their errors too."""
    figure, axes = new_figure(*names, columns=1 if len(fits) == 1 else 2)
    for index, (label, (x, y)) in enumerate((("training", train), ("validation", validation))):
        if len(x):
            colour = line_style(index)["color"]
            axes.plot(x[:_MOST_POINTS], y[:_MOST_POINTS], ".", color=colour, label=label)
    everywhere = np.concatenate([train[0], validation[0]])
    grid = np.linspace(everywhere.min(), everywhere.max(), 400)
    axes.plot(grid, curve(grid), color="black", label=f"degree {chosen}")
    add_legend(axes)
    if len(fits) > 1:
        errors = style_axes(figure.add_subplot(1, 2, 2), "degree", "mean squared error")
        degrees = [fit["degree"] for fit in fits]
        for index, (key, label) in enumerate(
            (("train_mse", "training"), ("validation_mse", "validation"))
        ):
            values = np.array([fit[key] for fit in fits], float)
            errors.plot(degrees, values, marker="o", label=label, **line_style(index))
        if all(fit["train_mse"] > 0 for fit in fits):
            errors.set_yscale("log")
        errors.set_xticks(degrees)
        add_legend(errors)
    return figure


def model_figure(
    points: Points,
    sigma: np.ndarray | None,
    curve: Points,
    error: np.ndarray,
    residuals: np.ndarray,
    names: tuple[str, str],
    title: str,
) -> Figure:
    """The points and the fitted ``curve`` in its band of ± ``error``, beside the residuals."""
    figure, axes = new_figure(*names, title, columns=2)
    shown, colour = slice(None, None, -(-len(residuals) // _MOST_POINTS)), line_style(0)["color"]
    x, y = (values[shown] for values in points)
    bars = None if sigma is None else sigma[shown]
    axes.errorbar(x, y, bars, fmt=".", color=colour, elinewidth=0.6, zorder=1)
    axes.plot(*curve, color="black")
    if np.isfinite(error).any():
        band = curve[0], curve[1] - error, curve[1] + error
        axes.fill_between(*band, color="black", alpha=0.2, linewidth=0, label="± 1 standard error")
        axes.legend(frameon=False)
    label = "data − fit" if sigma is None else "(data − fit) / σ"
    beside = style_axes(figure.add_subplot(1, 2, 2), names[0], label, "Residuals")
    beside.axhline(0, color="black", linewidth=0.8)
    beside.plot(x, residuals[shown], ".", color=colour)
    return figure
