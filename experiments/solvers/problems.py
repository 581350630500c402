"""Seeded fits and likelihoods in users' units, each with an answer that SciPy finds in float64.

SciPy starts from the true parameters, in variables that make the curvature there the identity.
A point is judged in float64, on the data as the problem's dtype holds them.

    python -m experiments.solvers.problems    # lists them
"""

import itertools
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.optimize
import torch
from torch.nn import functional as F

from specgrad.deterministic import ball, simplex

AXES = {
    "unit": (0.1, 4.0),
    "years": (1990.0, 2024.0),
    "kelvin": (280.0, 360.0),
    "timestamps": (1.7e9, 1.7e9 + 3600),
    "a year of timestamps": (1.7e9, 1.73e9),
    "nanomolar": (1e-9, 2e-7),
    "seconds": (10.0, 5000.0),
    "pascals": (2e4, 3e5),
}
STARTS = ("zeros", "ones", "guess", "answer")
SHARE = {torch.float64: 1e-6, torch.float32: 1e-4}  # of f, which a right answer may leave
ROUNDINGS = 16  # and so many times the rounding error of f
TIGHT = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)


@dataclass
class Model:
    """``function(x, *data)`` gives the residuals of a fit, or else a negative log-likelihood.

    ``unimodal`` says that every local minimum is global. An active bound goes on ``x[held]``.
    ``region`` is "positive", "simplex" or "ball" for a model that brings its own.
    """

    function: Callable
    truth: np.ndarray
    data: tuple
    is_fit: bool = True
    unimodal: bool = True
    held: int = 0
    region: str | None = None


def curve(shape, truth, t, rng, noise, **traits):
    """A fit of ``shape(x, t)``, with noise in proportion to the spread of the curve."""
    truth, t = np.asarray(truth, dtype=float), torch.as_tensor(t)
    y = shape(torch.tensor(truth), t).numpy()
    y = y + noise * y.std() * rng.normal(size=y.shape)
    return Model(lambda x, t, y: shape(x, t) - y, truth, (t, y), **traits)


def about(rng, *values):
    return np.array(values) * rng.uniform(0.7, 1.4, len(values))


def polynomial(degree, rng, t, noise):
    centred = np.polynomial.Polynomial(about(rng, 12, 2, -1.5, 1)[: degree + 1], (t[0], t[-1]))

    def shape(x, t):
        return sum(x[k] * t**k for k in range(degree + 1))

    return curve(shape, centred.convert().coef, t, rng, noise, held=degree)


def decay(rng, t, noise):
    truth = about(rng, 300, 3 / t[-1], 40)
    return curve(lambda x, t: x[0] * (-x[1] * t).exp() + x[2], truth, t, rng, noise, unimodal=False)


def growth(rng, t, noise):
    rate = about(rng, 1 / np.ptp(t))[0]
    truth = math.log(50) - rate * t[0], rate
    return curve(lambda x, t: (x[0] + x[1] * t).exp(), truth, t, rng, noise, unimodal=False, held=1)


def two_decays(rng, t, noise):
    def shape(x, t):
        return x[0] * (-x[1] * t).exp() + x[2] * (-x[3] * t).exp()

    truth = about(rng, 2, 1.5 / t[-1], 5, 12 / t[-1])
    return curve(shape, truth, t, rng, noise / 5, unimodal=False)


def peak(rng, t, noise):
    def shape(x, t):
        return x[0] * (-0.5 * ((t - x[1]) / x[2]) ** 2).exp() + x[3]

    truth = about(rng, 8, np.ptp(t) / 2, np.ptp(t) / 8, 1) + np.array([0, t[0], 0, 0])
    return curve(shape, truth, t, rng, noise, unimodal=False)


def sigmoid(rng, t, noise):
    def shape(x, t):
        return x[0] * torch.sigmoid(x[2] * (t - x[1]))

    truth = about(rng, 900, np.ptp(t) / 2, 10 / np.ptp(t)) + np.array([0, t[0], 0])
    return curve(shape, truth, t, rng, noise, unimodal=False)


def arrhenius(rng, t, noise):
    def shape(x, t):
        return x[0] * (-x[1] / (8.314 * t)).exp()

    return curve(shape, about(rng, 1e6, 3.5e4), t, rng, noise, unimodal=False)


def michaelis_menten(rng, t, noise):
    truth = about(rng, 120, t[-1] / 6)
    return curve(lambda x, t: x[0] * t / (x[1] + t), truth, t, rng, noise, unimodal=False)


def hill(rng, t, noise):
    truth = about(rng, 100, t[-1] / 4, 2)
    return curve(lambda x, t: x[0] / (1 + (x[1] / t) ** x[2]), truth, t, rng, noise, unimodal=False)


def power_law(rng, t, noise):
    truth = about(rng, 3, 0.7)
    return curve(lambda x, t: x[0] * t ** x[1], truth, t, rng, noise, unimodal=False)


def product_of_slopes(rng, t, noise):
    """Overparameterised: only x₀x₁ matters, and zero is a saddle."""
    truth = about(rng, 2, 3 / np.ptp(t), 5)
    return curve(lambda x, t: x[0] * x[1] * t + x[2], truth, t, rng, noise, unimodal=False, held=2)


def two_intercepts(rng, t, noise):
    """Overparameterised: only x₁ + x₂ matters."""
    return curve(lambda x, t: x[0] * t + x[1] + x[2], about(rng, 4 / t[-1], 2, 1), t, rng, noise)


def linear(n, decades, rng, _, noise, rows=None, region=None):
    """n coefficients, of columns whose units span so many decades."""
    units = np.logspace(-decades / 2, decades / 2, n)
    columns = (rng.normal(size=(rows or 3 * n + 20, n)) + 0.5) * units
    truth = rng.dirichlet(np.ones(n)) * 1.5 if region == "simplex" else rng.normal(size=n) / units
    truth = truth + 0.5 / units * (region == "positive")
    return curve(lambda x, columns: columns @ x, truth, columns, rng, noise, region=region)


def low_rank(rng, _, noise):
    """Overparameterised: a 9 × 7 table as a product of rank 2."""

    def shape(x, weights):
        return weights * (x[:18].view(9, 2) @ x[18:].view(2, 7)).flatten()

    return curve(shape, rng.normal(size=32), np.ones(63), rng, noise, unimodal=False)


def likelihood(function, truth, *data, **traits):
    return Model(function, np.asarray(truth, dtype=float), data, is_fit=False, **traits)


def normal(rng, t, _):
    def function(x, y):
        return (0.5 * ((y - x[0]) / x[1]) ** 2 + x[1].log()).sum()

    truth = t.mean(), t.std()
    return likelihood(function, truth, rng.normal(*truth, 200), held=1)


def normal_by_log_scale(rng, t, _):
    def function(x, y):
        return (0.5 * ((y - x[0]) * (-x[1]).exp()) ** 2 + x[1]).sum()

    return likelihood(function, (t.mean(), np.log(t.std())), rng.normal(t.mean(), t.std(), 200))


def gamma(rng, t, _):
    def function(x, y):
        return (x[0].lgamma() + x[0] * x[1].log() - (x[0] - 1) * y.log() + y / x[1]).sum()

    truth = about(rng, 3, t.mean() / 3)
    return likelihood(function, truth, rng.gamma(*truth, 200))


def weibull(rng, t, _):
    def function(x, y):
        return ((y / x[1]) ** x[0] - (x[0] / x[1]).log() - (x[0] - 1) * (y / x[1]).log()).sum()

    truth = about(rng, 1.8, t.mean())
    return likelihood(function, truth, truth[1] * rng.weibull(truth[0], 200))


def poisson(rng, t, _):
    def function(x, t, counts):
        return F.poisson_nll_loss(x[0] + x[1] * t, counts, reduction="sum")

    slope = about(rng, 1.5 / np.ptp(t))[0]
    truth = 2 - slope * t[0], slope
    return likelihood(function, truth, t, rng.poisson(np.exp(truth[0] + slope * t)), held=1)


def logistic_loss(x, columns, labels):
    logits = columns @ x
    return (F.softplus(logits, threshold=40) - labels * logits).sum()


def logistic(rng, t, _):
    t, slope = np.repeat(t, 6), about(rng, 4 / np.ptp(t))[0]
    truth, columns = np.array([-slope * t.mean(), slope]), np.stack([np.ones_like(t), t], 1)
    labels = rng.logistic(size=len(t)) < columns @ truth
    return likelihood(logistic_loss, truth, columns, labels, held=1)


def wide_logistic(n, decades, rng, *_):
    units = np.logspace(-decades / 2, decades / 2, n)
    columns, truth = rng.normal(size=(12 * n, n)) * units, rng.normal(size=n) / units / n**0.5
    return likelihood(logistic_loss, truth, columns, rng.logistic(size=12 * n) < columns @ truth)


def softmax(rng, *_):
    """Overparameterised: a shift of all the classes' weights changes nothing."""

    def function(x, columns, chosen):
        return -((columns @ x.view(4, 3)).log_softmax(1) * chosen).sum()

    columns, truth = rng.normal(size=(200, 4)), rng.normal(size=12)
    classes = (columns @ truth.reshape(4, 3) + rng.gumbel(size=(200, 3))).argmax(1)
    return likelihood(function, truth, columns, np.eye(3)[classes])


def mixture_weights(rng, *_):
    centres = np.arange(6.0)
    y = rng.normal(rng.choice(centres, 300, p=[0.4, 0, 0.1, 0.3, 0.2, 0]), 0.7)
    densities = np.exp(-0.5 * ((y[:, None] - centres) / 0.7) ** 2)
    return likelihood(
        lambda x, densities: -(densities @ x).log().sum(), [1 / 6] * 6, densities, region="simplex"
    )


FAMILIES = {
    "line": (partial(polynomial, 1), *AXES),
    "parabola": (partial(polynomial, 2), "unit", "years", "kelvin", "nanomolar", "pascals"),
    "cubic": (partial(polynomial, 3), "unit", "kelvin", "seconds"),
    "decay": (decay, "unit", "seconds", "nanomolar"),
    "growth": (growth, "unit", "years", "kelvin"),
    "two decays": (two_decays, "unit", "seconds"),
    "peak": (peak, "unit", "kelvin", "timestamps", "nanomolar"),
    "sigmoid": (sigmoid, "unit", "years"),
    "Arrhenius": (arrhenius, "kelvin"),
    "Michaelis-Menten": (michaelis_menten, "unit", "nanomolar", "pascals"),
    "Hill": (hill, "unit", "nanomolar"),
    "power law": (power_law, "unit", "seconds", "pascals"),
    "product of slopes": (product_of_slopes, "unit", "years"),
    "two intercepts": (two_intercepts, "unit", "kelvin"),
    "low rank": (low_rank, "unit"),
    "linear 30": (partial(linear, 30, 4), "unit"),
    "linear 300": (partial(linear, 300, 1), "unit"),
    "underdetermined 40": (partial(linear, 40, 1, rows=25), "unit"),
    "non-negative 60": (partial(linear, 60, 2, region="positive"), "unit"),
    "shares 8": (partial(linear, 8, 0, region="simplex"), "unit"),
    "shares 50": (partial(linear, 50, 1, region="simplex"), "unit"),
    "ball 10": (partial(linear, 10, 1, region="ball"), "unit"),
    "normal": (normal, "unit", "years", "nanomolar"),
    "normal by log scale": (normal_by_log_scale, "kelvin", "pascals"),
    "gamma": (gamma, "unit", "seconds", "nanomolar"),
    "Weibull": (weibull, "unit", "seconds"),
    "Poisson": (poisson, "unit", "years", "kelvin"),
    "logistic": (logistic, "unit", "years", "a year of timestamps", "nanomolar"),
    "logistic 30": (partial(wide_logistic, 30, 3), "unit"),
    "logistic 150": (partial(wide_logistic, 150, 1), "unit"),
    "softmax": (softmax, "unit"),
    "mixture weights": (mixture_weights, "unit"),
}


class Reference:
    """A model in float64, on its data as ``dtype`` holds them, and SciPy's solvers for it."""

    def __init__(self, model, dtype):
        self.model = model
        self.args = tuple(torch.as_tensor(values).to(dtype) for values in model.data)
        self.data = tuple(values.double() for values in self.args)

    def fun(self, x, *args):
        found = self.model.function(x, *args)
        return found.square().sum() if self.model.is_fit else found

    def value(self, x):
        return self.fun(torch.as_tensor(x), *self.data).item()

    def gradient(self, x):
        leaf = torch.tensor(x, requires_grad=True)
        return torch.autograd.grad(self.fun(leaf, *self.data), leaf)[0].numpy()

    def hessian(self, x):
        return torch.func.jacrev(torch.func.grad(self.fun))(torch.as_tensor(x), *self.data).numpy()

    def residuals(self, x):
        return self.model.function(torch.as_tensor(x), *self.data).numpy()

    def jacobian(self, x):
        return torch.func.jacrev(self.model.function)(torch.as_tensor(x), *self.data).numpy()

    def whitening(self, x, free):
        """Columns along which f has unit curvature. They leave out what f does not depend on."""
        matrix = self.jacobian(x)[:, free] if self.model.is_fit else self.hessian(x)[free][:, free]
        if self.model.is_fit:
            units = np.linalg.norm(matrix, axis=0)
            _, sizes, directions = np.linalg.svd(matrix / units, full_matrices=False)
            kept = sizes > 1e-12 * sizes[0]
        else:
            units = np.abs(matrix.diagonal()) ** 0.5
            _, squares, directions = np.linalg.svd(matrix / units / units[:, None])
            sizes, kept = squares**0.5, squares > 1e-12 * squares[0]
        basis = np.zeros((len(x), kept.sum()))
        basis[free] = directions[kept].T / sizes[kept] / units[:, None]
        return basis

    def solve(self, start, held=None):
        """The minimum near ``start``, with ``start[held]`` kept as it is."""
        basis = self.whitening(start, np.arange(len(start)) != held)
        zero = np.zeros(basis.shape[1])
        if self.model.is_fit:
            found = scipy.optimize.least_squares(
                lambda z: self.residuals(start + basis @ z),
                zero,
                lambda z: self.jacobian(start + basis @ z) @ basis,
                method="lm",
                **TIGHT,
            )
        else:
            found = scipy.optimize.minimize(
                lambda z: self.value(start + basis @ z),
                zero,
                jac=lambda z: self.gradient(start + basis @ z) @ basis,
                hess=lambda z: basis.T @ self.hessian(start + basis @ z) @ basis,
                method="trust-exact",
                options={"gtol": 1e-9},
            )
        return start + basis @ found.x

    def solve_in_region(self):
        n, region = len(self.model.truth), self.model.region
        if region == "positive":
            return scipy.optimize.nnls(*(values.numpy() for values in self.data))[0]
        if region == "ball":
            columns, y = (values.numpy() for values in self.data)

            def ridge(weight):
                return np.linalg.solve(columns.T @ columns + weight * np.eye(n), columns.T @ y)

            return ridge(scipy.optimize.brentq(lambda w: np.linalg.norm(ridge(w)) - 1, 0, 1e9))
        start = np.full(n, 1 / n)
        size = abs(self.value(start))
        return scipy.optimize.minimize(
            lambda x: self.value(x) / size,
            start,
            jac=lambda x: self.gradient(x) / size,
            method="SLSQP",
            bounds=[(0, 1)] * n,
            constraints=scipy.optimize.LinearConstraint(np.ones(n), 1, 1),
            options={"ftol": 1e-15, "maxiter": 1000},
        ).x


class Problem:
    """``fun(x, *args)`` from ``x0``, within ``bounds`` or ``project``, either of which may be None.

    For a fit, ``fun`` is the sum of the squares of ``residuals(x, *args)``; otherwise that is None.
    """

    def __init__(self, name, model, dtype, limits, start, rng):
        self.name, self.dtype, self.start = name, dtype, start
        self.reference = reference = Reference(model, dtype)
        self.fun, self.args = reference.fun, reference.args
        self.residuals = model.function if model.is_fit else None
        self.project = {"simplex": simplex(), "ball": ball()}.get(model.region)
        self._place_answer(model, limits)
        self.least = reference.value(self.answer)
        sides = torch.tensor(np.stack([self.lower, self.upper]), dtype=dtype)
        self.bounds = tuple(sides) if sides.isfinite().any() else None
        self.x0 = torch.tensor(self._start(rng), dtype=dtype).clamp(*sides)

    def _place_answer(self, model, limits):
        n, reference = len(model.truth), self.reference
        self.lower, self.upper = np.full(n, -np.inf), np.full(n, np.inf)
        if model.region:
            self.answer = reference.solve_in_region()
            self.lower[:] = 0 if model.region == "positive" else -np.inf
            return
        self.answer = reference.solve(model.truth)
        if limits == "active":
            k, start = model.held, self.answer.copy()
            # Move the other variables along, so that SciPy starts in the valley.
            basis = reference.whitening(start, np.full(n, True))
            start -= 0.1 * start[k] * (basis @ basis[k]) / (basis[k] @ basis[k])
            start[k] = torch.tensor(start[k], dtype=self.dtype).item()
            (self.upper if self.answer[k] > 0 else self.lower)[k] = start[k]
            self.answer = reference.solve(start, k)
        elif limits == "inactive":
            self.upper = np.float32(20 * np.abs(self.answer) + 2).astype(float)
            self.lower = np.where(self.answer > 0, 0, -self.upper)

    def _start(self, rng):
        """A guess is off by up to 30 %, or by less where that would be worse than no model."""
        if self.start != "guess":
            n = len(self.answer)
            return {"zeros": np.zeros(n), "ones": np.ones(n), "answer": self.answer}[self.start]
        error = self.answer * rng.uniform(-0.3, 0.3, len(self.answer))
        if not self.reference.model.unimodal:
            while self.reference.value(self.answer + error) > self.least + self._spread:
                error /= 2
        return self.answer + error

    @cached_property
    def _spread(self):
        y = self.reference.data[-1]
        return (y - y.mean()).square().sum().item()

    def rounding(self, x):
        """How far the dtype's f, at the dtype's points next to x, is from the true f at x."""
        wobble = np.random.default_rng(0).uniform(-1, 1, (16, len(x))) * torch.finfo(self.dtype).eps
        rows = torch.tensor(x * (1 + wobble)).to(self.dtype)
        found = torch.stack([self.fun(row, *self.args) for row in rows]).double()
        return (found - self.reference.value(x)).square().mean().sqrt().item()

    @cached_property
    def size(self):
        """What an excess in f is compared with. Exact data count as having a little noise."""
        if self.residuals is None:
            return len(self.args[-1]) / 2
        return max(self.least, 1e-6 * self._spread)

    @cached_property
    def tolerance(self):
        """The excess in f that a right answer may have."""
        return SHARE[self.dtype] * self.size + ROUNDINGS * self.rounding(self.answer)

    def is_fair(self):
        """Whether the start is finite, and the dtype can hold the data and resolve the answer."""
        x = (self.x0 if self.project is None else self.project(self.x0)).clone().requires_grad_()
        f = self.fun(x, *self.args)
        finite = f.isfinite() and torch.autograd.grad(f, x)[0].isfinite().all()
        given = (torch.as_tensor(values).double() for values in self.reference.model.data)
        held = all(
            (rounded - exact).abs().max() <= 1e-3 * exact.std()
            for rounded, exact in zip(self.reference.data, given, strict=True)
        )
        size = self.size if self.residuals is None else max(self.size, 1e-3 * self._spread)
        return bool(finite and held and self.tolerance < 0.1 * size)

    def excess(self, x):
        """f(x) less the least f, in float64; infinite outside the region."""
        x = torch.as_tensor(x).detach().cpu().double()
        nearest = x.clamp(*map(torch.tensor, (self.lower, self.upper)))
        if self.project is not None:
            nearest = self.project(x)
        slack = 0 if self.project is None else 100 * torch.finfo(self.dtype).eps
        inside = (nearest - x).abs().max() <= slack
        excess = self.reference.value(nearest) - self.least
        return excess if inside and math.isfinite(excess) else math.inf

    def is_global(self, x):
        """Whether f(x) is as low as at the known answer."""
        return self.excess(x) <= self.tolerance

    def is_right(self, x):
        """Whether x is a minimum. One that is only local must be isolated: no saddle or plateau."""
        excess = self.excess(x)
        if excess <= self.tolerance or excess == math.inf or self.reference.model.unimodal:
            # Far below the answer, a likelihood has left its model: a shape may be negative.
            return -self.size < excess <= self.tolerance
        x, f = torch.as_tensor(x).detach().cpu().double().numpy(), self.least + excess
        tolerance = SHARE[self.dtype] * f + min(ROUNDINGS * self.rounding(x), 0.01 * f)
        try:
            with np.errstate(all="ignore"):
                polished = scipy.optimize.least_squares(
                    self.reference.residuals,
                    x,
                    self.reference.jacobian,
                    (self.lower, self.upper),
                    x_scale="jac",
                    max_nfev=200,
                    **TIGHT,
                )
        except ValueError:  # the Jacobian is not finite: x is at an edge of the model
            return False
        return bool(2 * polished.cost >= f - tolerance and self._is_isolated(polished.x, f))

    def _is_isolated(self, x, f):
        """Whether f rises in every direction: by its slope at a bound, and else by curvature.

        It may be level in as many as at the answer, for those are the model's symmetries.
        """
        sizes, least_rise = np.maximum(np.abs(x), np.abs(self.answer)), 1e-6 * f
        gradient = self.reference.gradient(x)
        room = np.where(gradient > 0, x - self.lower, self.upper - x)
        free = (room > 1e-6 * sizes) | (np.abs(gradient) * sizes < least_rise)
        matrix = self.reference.hessian(x)[free][:, free]
        rises = matrix.diagonal() * sizes[free] ** 2
        if not (np.isfinite(matrix).all() and all(rises > least_rise)):
            return False
        units = matrix.diagonal() ** 0.5
        values = np.linalg.eigvalsh(matrix / units / units[:, None])
        level = len(x) - self.reference.whitening(self.answer, np.full(len(x), True)).shape[1]
        return all(values[:level] > -1e-7) and all(values[level:] > 1e-10)


def problems(seed=0, every=1, containing=""):
    """The fair problems. An odd ``every`` takes a slice, and ``containing`` picks by name.

    Each model comes in both dtypes and from each start. Its noise and its bounds are drawn.
    """
    models = [(family, axis) for family, (_, *axes) in FAMILIES.items() for axis in axes]
    cases = itertools.product(models, (torch.float64, torch.float32), STARTS)
    for (family, axis), dtype, start in itertools.islice(cases, 0, None, every):
        name = f"{family}, {axis}, {str(dtype).removeprefix('torch.')}, from {start}"
        rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
        noise = rng.choice([0.0, 0.02, 0.2], p=[0.25, 0.45, 0.3])
        limits = rng.choice(["no", "inactive", "active"], p=[0.5, 0.25, 0.25])
        model = FAMILIES[family][0](rng, np.linspace(*AXES[axis], 35), noise)
        name += f", noise {noise:g}" * model.is_fit + f", {model.region or f'{limits} bounds'}"
        if containing in name:
            with np.errstate(all="ignore"):
                problem = Problem(name, model, dtype, limits, start, rng)
            if problem.is_fair():
                yield problem


if __name__ == "__main__":
    for number, problem in enumerate(problems(), 1):
        print(f"{number:3} {problem.name:85} f = {problem.least:<10.4g} ± {problem.tolerance:.1e}")
