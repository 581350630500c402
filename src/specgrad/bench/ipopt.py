"""IPOPT, as CasADi ships it, on the derivatives that specgrad's own solver gets."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import torch

from specgrad.bench.constrained_peers import NEVER, Guest
from specgrad.errors import InputError, check_choice, import_extra
from specgrad.solvers.core.result import Status, Stop
from specgrad.solvers.sparse.matrix import Matrix
from specgrad.solvers.sparse.pattern import Pattern, detect_sparsity, random_weights
from specgrad.solvers.sparse.products import Operator


def ipopt(
    guest: Guest,
    *,
    hessian: str = "limited-memory",
    memory: int = 25,
    ipopt_tol: float = 1e-8,
    bound_relax_factor: float = 0.0,
) -> bool:
    """With ``memory`` secant pairs, or with the ``hessian`` "exact".

    IPOPT's own default widens each bound by a ``bound_relax_factor`` of 1e-8.
    """
    check_choice("hessian", hessian, ("limited-memory", "exact"))
    casadi, stops, kept = import_extra("casadi", "ipopt"), [], []
    m, n, dense = len(guest.start.c), len(guest.x), casadi.Sparsity.dense

    class Callback(casadi.Callback):  # type: ignore[name-defined]
        def __init__(self, size: int, form: Any, compute: Callable[[np.ndarray], Any]) -> None:
            super().__init__()
            self.given, self.form, self.compute = dense(size), form, compute
            self.construct("function", {})
            kept.append(self)  # CasADi holds no reference

        def get_sparsity_in(self, _: int) -> Any:
            return self.given

        def get_sparsity_out(self, _: int) -> Any:
            return self.form

        def has_eval_buffer(self) -> bool:
            return True

        def eval_buffer(self, given: list[Any], out: list[Any]) -> int:
            try:
                found = self.compute(np.frombuffer(given[0]))
            except Stop as stop:  # it cannot pass through C++, and NaN makes IPOPT give up
                stops.append(stop)
                found = math.nan
            if out[0] is not None:
                np.frombuffer(out[0])[:] = found
            return 0

    def sparse(size: int, places: Any, matrix: Callable[[np.ndarray], Any]) -> Any:
        form = casadi.Sparsity.triplet(*places.shape, *(i.tolist() for i in places.tocoo().coords))
        rows, columns = (np.array(indices, int) for indices in form.get_triplet())
        return Callback(size, form, lambda v: matrix(v)[rows, columns] if len(rows) else 0)

    x, p, y, weight = (casadi.MX.sym(*named) for named in (("x", n), ("p", 0), ("y", m), ("w", 1)))
    f = Callback(n, dense(1), lambda x: guest.at(x).f)
    c = Callback(n, dense(m), lambda x: guest.at(x).c)
    first = _jacobian(guest, guest.x)
    jacobian = sparse(
        n,
        scipy.sparse.coo_array(np.ones((m, n))) if isinstance(first, np.ndarray) else first,
        lambda x: _jacobian(guest, x),
    )
    own = {"hessian_approximation": hessian, "limited_memory_max_history": memory}
    own |= {"tol": ipopt_tol, "max_iter": int(min(guest.objective.budget.max_iter, NEVER))}
    # By default it accepts a violation of 1e-4.
    own |= {"bound_relax_factor": bound_relax_factor, "constr_viol_tol": ipopt_tol}
    own |= {
        "print_level": 0,
        "sb": "yes",
        "max_wall_time": min(max(guest.objective.max_time, 1e-9), 1e20),
    }
    options = {
        "grad_f": casadi.Function(
            "nlp_grad_f", [x, p], [f(x), Callback(n, dense(n), guest.gradient)(x)]
        ),
        "jac_g": casadi.Function("nlp_jac_g", [x, p], [c(x), jacobian(x)]),
        **dict.fromkeys(("print_time", "show_eval_warnings", "calc_lam_p"), False),
        "no_nlp_grad": True,
        "ipopt": own,
    }
    if hessian == "exact":
        exact = _Hessian(guest)
        upper = sparse(n + m + 1, scipy.sparse.triu(exact.places), exact)
        options["hess_lag"] = casadi.Function(
            "nlp_hess_l", [x, p, weight, y], [upper(casadi.vertcat(x, y, weight))]
        )
    solver = casadi.nlpsol("ipopt", "ipopt", {"x": x, "f": f(x), "g": c(x)}, options)
    limits = dict(zip(("lbx", "ubx", "lbg", "ubg"), (*guest.bounds, *guest.sides), strict=True))
    guest.x = solver(x0=guest.x, **limits)["x"].full().ravel()
    guest.nit = solver.stats().get("iter_count", 0)
    if solver.stats()["return_status"] == "Maximum_WallTime_Exceeded":
        raise Stop(Status.MAX_TIME)
    if stops:
        raise stops[0]
    return bool(solver.stats()["success"])


def _jacobian(guest: Guest, x: np.ndarray) -> Any:
    point = guest.at(x)
    given = point.values.given[0]
    return _array(Matrix.of(given)) if given is not None and given.is_sparse else point.jacobian


def _array(matrix: Matrix) -> Any:
    if matrix.places is None:
        return matrix.values[0].numpy()
    return scipy.sparse.csr_array((matrix.values[0].numpy(), matrix.places.numpy()), matrix.shape)


class _Hessian:
    """The Lagrangian's, at (x, y, the weight of f). IPOPT's one pattern is a random point's."""

    def __init__(self, guest: Guest) -> None:
        if not (getattr(guest.objective.evaluate, "products", None) and guest.rows.has_curvature):
            raise InputError("An exact Hessian needs autograd's derivatives: leave jac out.")
        self.guest, x, (lower, upper) = guest, guest.x, guest.bounds
        step = (
            random_weights(len(x), torch.tensor(x), 0).numpy()
            * np.minimum(abs(x) + 1, upper - lower)
            / 100
        )
        x = x + np.where(upper - x >= x - lower, step, -step)
        y = random_weights(len(guest.start.c) + 1, torch.tensor(x), 1).numpy()
        places = detect_sparsity(self._products(np.append(x, y)), False, math.inf)
        self.pattern = None if places is None else Pattern(places, torch.device("cpu"))
        self.places = scipy.sparse.csr_array(np.ones((len(x),) * 2)) if places is None else places

    def __call__(self, joined: np.ndarray) -> Any:
        products, n = self._products(joined), len(self.guest.x)
        if self.pattern is None:
            return products.compressed(torch.arange(n), n)[0].nan_to_num().numpy()
        return _array(self.pattern.matrix(products).finite_part())

    def _products(self, joined: np.ndarray) -> Operator:
        guest, n, weight = self.guest, len(self.guest.x), float(joined[-1])
        at = guest.at(joined[:n])
        guest.objective.charge()
        of_f = guest.objective.evaluate.products(at.point.x)  # type: ignore[attr-defined]
        of_c = at.values.products(torch.tensor(joined[n:-1]))
        ones = torch.ones_like(at.point.x)[None]
        return Operator.symmetric(lambda v: weight * of_f(v) + of_c(v), ones, guest.objective.eps)
