"""Fitting a formula to two columns, with a search for the starts that the user left out."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from specgrad.errors import InputError, check_choice, check_number
from specgrad.frontdoors.least_squares import least_squares, least_squares_batch
from specgrad.regression.model import Model
from specgrad.solvers.least_squares.result import FitResult

_STARTS, _MOST_ROWS, _MOST_EVALUATIONS = 256, 400, 60  # of the search


class Curve:
    """The formula ``text``, in x or else in the ``names`` of the x and y columns, and its data."""

    def __init__(
        self,
        text: str,
        names: tuple[str, str],
        x: np.ndarray,
        y: np.ndarray,
        sigma: np.ndarray | None,
    ) -> None:
        left, equals, right = text.partition("=")
        text = right if equals and left.strip() in ("y", names[1]) else text
        self.variable = "x" if "x" in Model(text).names else names[0]
        self.model = Model(text, [self.variable])
        self.parameters = self.model.parameters
        if self.variable not in self.model.names and len(self.parameters) != 1:
            raise InputError(
                "The model does not use x. Call the variable x, or by its column's name."
            )
        if not self.parameters or "y" in self.parameters:
            raise InputError(
                "The model must give y from x and at least one parameter, as a*x does."
            )
        if len(x) < len(self.parameters):
            raise InputError(f"{len(x)} rows are too few for {len(self.parameters)} parameters.")
        if sigma is not None and not (sigma > 0).all():
            k = sigma.argmin()
            raise InputError(f"Each σ must be positive, but that at x = {x[k]:g} is {sigma[k]:g}.")
        self.data = tuple(torch.tensor(v) for v in (x, y, *([] if sigma is None else [sigma])))

    def __call__(self, p: Tensor, x: Tensor) -> Tensor:
        """The model at ``x``, for the parameters ``p``."""
        values = dict(zip(self.parameters, p.unbind(), strict=True))
        return self.model(values | {self.variable: x}).expand_as(x)

    def residuals(self, p: Tensor, x: Tensor, y: Tensor, sigma: Tensor | None = None) -> Tensor:
        """The data less the model, in units of σ if there is one."""
        return y - self(p, x) if sigma is None else (y - self(p, x)) / sigma

    def fit(
        self, starts: Mapping[str, Any], bounds: Mapping[str, tuple[float, float]], **options: Any
    ) -> FitResult:
        """Fit from ``starts`` within ``bounds``, by name. ``options`` go to ``least_squares``."""
        for name in [*starts, *bounds]:
            check_choice("parameter", name, self.parameters)
        pairs = {name: bounds.get(name, (-math.inf, math.inf)) for name in self.parameters}
        for name, value in starts.items():
            low, high = pairs[name]
            interval = f"{'(['[low > -math.inf]}{low}, {high}{')]'[high < math.inf]}"
            check_number(f"The start of {name}", value, interval)
        box = tuple(torch.tensor(list(pairs.values()), dtype=torch.float64).T)
        start = box[0].new_tensor([starts.get(name, math.nan) for name in self.parameters])
        if start.isnan().any():
            start = self._search(start, box, options)
        if not (finite := self.residuals(start.clamp(*box), *self.data).isfinite()).all():
            raise InputError(
                f"The model is not finite at x = {self.data[0][~finite][0]:g}. "
                "Give another --start, or leave that row out."
            )
        return least_squares(self.residuals, start, box, self.data, **options)

    def _search(self, given: Tensor, box: tuple[Tensor, ...], options: dict[str, Any]) -> Tensor:
        """The best of many short fits, whose missing starts are drawn from the data's sizes."""
        rng, count = np.random.default_rng(0), len(self.data[0])
        rows = rng.choice(count, min(count, max(_MOST_ROWS, 4 * len(given))), replace=False)
        data = [column[rows] for column in self.data]
        x, y, shape = data[0].numpy(), data[1].numpy(), (_STARTS, len(given))
        width, height = np.ptp(x) or 1.0, np.abs(y).max()
        sizes = [1, height, height / width, width / 10, 3 / width, 20 / width]
        signs = rng.choice([1, 1, 1, -1], shape)
        drawn = rng.choice(sizes, shape) * rng.lognormal(0, 0.7, shape) * signs
        drawn = np.where(rng.random(shape) < 0.2, rng.choice(x, shape), drawn)
        drawn[0] = 1
        starts = given.where(~given.isnan(), torch.from_numpy(drawn))
        lower, upper = box
        inside = lower + (upper - lower) * torch.from_numpy(rng.random(shape))
        starts = starts.where((starts == starts.clamp(*box)) | ~inside.isfinite(), inside)
        found = least_squares_batch(
            lambda p: self.residuals(p, *data),
            starts,
            (lower, upper),
            max_eval=_MOST_EVALUATIONS,
            **options,
        )
        # Of fits that are as good, as a negative width or an alias of a frequency is, the plainest.
        f = found.fun.nan_to_num(math.inf, math.inf)
        exact = 1e-24 * (data[1] / (data[2] if data[2:] else 1)).square().sum()
        oddness = (found.x.abs().log1p() + 10 * (found.x < 0)).sum(1) + 1e6 * ~found.success
        return found.x[oddness.where(f <= f.min() * (1 + 1e-6) + exact, math.inf).argmin()]
