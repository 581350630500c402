"""A SIF problem as arrays, which both evaluators read.

With z = (x, the values of the inner elements), the objective is

    constant + linear · z + Σ weight · outer element + Σ weight · group(matrix z − offset).

Outer elements are those that reach f only through trivial groups. With elements of their own in
z, the constraints are weight · group(matrix z − offset), a row each.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from specgrad.files.faults import LineError
from specgrad.problems.sif import limits
from specgrad.problems.sif.cards import Deck
from specgrad.problems.sif.declarations import Declarations, Entries, Uses, Vector
from specgrad.problems.sif.functions import read_functions
from specgrad.problems.sif.graph import Formula, Graph
from specgrad.problems.sif.specialise import specialise


@dataclass
class Block:
    """Uses of one type, a row each. A group's one variable is its argument, so it lists none."""

    formula: Formula
    variables: np.ndarray
    parameters: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.weights)


@dataclass
class ConstraintModel:
    """Rows in the file's order. A block of ``groups`` lists its rows as its variables."""

    names: list[str]
    lower: np.ndarray
    upper: np.ndarray
    elements: list[Block]
    groups: list[Block]
    matrix: scipy.sparse.csr_array
    offsets: np.ndarray
    weights: np.ndarray


@dataclass
class Model:
    """The terms of the formula above, with the start point and the bounds."""

    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    constant: float
    linear: np.ndarray
    inner: list[Block]
    outer: list[Block]
    groups: list[Block]
    matrix: scipy.sparse.csr_array  # its rows follow the blocks of ``groups``
    offsets: np.ndarray
    constraints: ConstraintModel | None
    has_integers: bool


def build_model(deck: Deck, declared: Declarations) -> Model:
    """Join the declarations with their types' functions, and check that nothing is missing."""
    n, count = len(declared.variables), len(declared.groups)
    if n == 0:
        raise LineError(deck.data_end, "the problem has no variables")
    scales, offsets = declared.scales.dense(count), declared.constants.dense(count)
    if not scales.all():
        raise LineError(_line(declared.scales, deck), "a group's scale is zero")
    linear = _combined(declared, _sparse(declared.linear, (count, n)))
    weights = _sparse(declared.weights, (count, len(declared.elements)))
    trivial = declared.group_uses.type_index.dense(count) < 0
    is_constraint = np.zeros(count, bool)
    is_constraint[list(declared.kinds)] = True
    trivial_weights = np.where(trivial & ~is_constraint, 1 / scales, 0.0)

    group_types = _Types(deck, declared.group_uses, declared.groups)
    groups, rows = group_types.blocks(~trivial & ~is_constraint, 1 / scales)
    element_types = _Types(deck, declared.element_uses, declared.elements)
    direct = trivial_weights @ weights
    is_inner = np.bincount(weights[rows].indices, minlength=len(direct)) > 0
    inner, columns = element_types.blocks(is_inner, direct)
    outer, _ = element_types.blocks(~is_inner & (direct != 0), direct)

    constraints = None
    if len(chosen := np.flatnonzero(is_constraint)):
        is_used = np.bincount(weights[chosen].indices, minlength=len(direct)) > 0
        elements, used = element_types.blocks(is_used, direct)
        functions, members = group_types.blocks(~trivial & is_constraint, scales)
        places = np.searchsorted(chosen, members)[:, None]
        for block in functions:
            block.variables, places = places[: len(block)], places[len(block) :]
        matrix = scipy.sparse.hstack([linear[chosen], weights[chosen][:, used]], format="csr")
        constraints = ConstraintModel(
            *_sides(declared), elements, functions, matrix, offsets[chosen], 1 / scales[chosen]
        )

    lower, upper = _as_in_cutest(declared.lower, n), _as_in_cutest(declared.upper, n)
    lower[lower <= -limits.INFINITE_BOUND], upper[upper >= limits.INFINITE_BOUND] = -np.inf, np.inf
    if not (lower <= upper).all():
        name = list(declared.variables)[np.argmin(lower <= upper)]
        raise LineError(_line(declared.lower, deck), f"the bounds of {name} cross")
    x0 = _as_in_cutest(declared.start, n)
    if not np.isfinite(x0).all():
        raise LineError(deck.data_end, "the start point is not finite")
    return Model(
        x0,
        lower,
        upper,
        constant=-float(trivial_weights @ offsets),
        linear=np.concatenate([trivial_weights @ linear, direct[columns]]),
        inner=inner,
        outer=[*outer, *_quadratic(declared.quadratic)],
        groups=groups,
        matrix=scipy.sparse.hstack([linear[rows], weights[rows][:, columns]], format="csr"),
        offsets=offsets[rows],
        constraints=constraints,
        has_integers=declared.has_integers,
    )


def _sides(declared: Declarations) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The constraints' names and bounds. As in CUTEst, an equality ignores its range."""
    names, kinds = list(declared.groups), np.array(list(declared.kinds.values()))
    ranges = np.abs(_as_in_cutest(declared.ranges, len(names)))[list(declared.kinds)]
    ranges[ranges >= limits.INFINITE_BOUND] = np.inf
    lower, upper = np.where(kinds == "L", -ranges, 0.0), np.where(kinds == "G", ranges, 0.0)
    return [names[group] for group in declared.kinds], lower, upper


def _as_in_cutest(vector: Vector, n: int) -> np.ndarray:
    """CUTEst keeps 11 digits of a start or a bound, and some problems feel the twelfth."""
    distinct, where = np.unique(vector.dense(n), return_inverse=True)
    return np.array([float(f"{value:.10e}") for value in distinct.tolist()])[where]


def _line(vector: Vector, deck: Deck) -> int:
    return vector.card.line if vector.card else deck.data_end


def _sparse(entries: Entries, shape: tuple[int, int]) -> scipy.sparse.csr_array:
    rows, columns, values = entries.arrays()
    return scipy.sparse.csr_array((values, (rows, columns)), shape=shape)


def _combined(declared: Declarations, linear: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """With the D groups, whose sources may get their coefficients later, or be D groups too."""
    if (card := declared.combining) is None:
        return linear
    shares, term, work = _sparse(declared.combinations, (linear.shape[0],) * 2), linear, 0
    for _ in range(shares.nnz + 1):
        work += linear.shape[0] + linear.nnz + np.diff(term.indptr)[shares.indices].sum()
        if work > limits.ENTRIES:
            raise card.error(f"combined groups exceed the limit of {limits.ENTRIES:,} entries")
        if not (term := shares @ term).nnz:
            return linear
        linear = linear + term
    raise card.error("a combined group is among its own sources")


def _quadratic(entries: Entries) -> Iterator[Block]:
    """½ xᵀHx, of which a file gives one triangle, as products of two variables."""
    rows, columns, values = entries.arrays()
    if len(rows):
        graph = Graph()
        a, b = graph.leaf("variable", 0), graph.leaf("variable", 1)
        yield Block(
            Formula(graph, [graph.apply("mul", a, b), b, a]),
            np.stack([rows, columns], axis=1),
            np.empty((len(rows), 0)),
            np.where(rows == columns, values / 2, values),
        )


class _Types:
    """Sorts the elements, or the groups, into blocks by type."""

    def __init__(self, deck: Deck, uses: Uses, names: dict[str, int]) -> None:
        self.deck, self.uses, self.names = deck, uses, names
        self.is_element = uses.kind == "element"
        self.formulas = read_functions(deck.elements if self.is_element else deck.groups, uses)
        self.type_index = uses.type_index.dense(len(names))
        self.variables = self._dense(uses.variables, "variables")
        self.parameters = self._dense(uses.parameters, "parameters")

    def _dense(self, bindings: dict[str, Vector], role: str) -> dict[str, np.ndarray]:
        known = {name for type_ in self.uses.types.values() for name in getattr(type_, role)}
        for name in sorted(bindings.keys() - known):
            cause = f"no {self.uses.kind} type has {name!r} among its {role}"
            raise LineError(_line(bindings[name], self.deck), cause)
        return {name: vector.dense(len(self.names)) for name, vector in bindings.items()}

    def blocks(self, wanted: np.ndarray, weights: np.ndarray) -> tuple[list[Block], np.ndarray]:
        """Return the blocks of the ``wanted`` uses, and those uses in the blocks' order."""
        if (untyped := wanted & (self.type_index < 0)).any():
            name = list(self.names)[untyped.argmax()]
            raise LineError(self.deck.data_end, f"the element {name} has no type")
        blocks, order = [], [np.empty(0, int)]
        for number, (name, declared) in enumerate(self.uses.types.items()):
            members = np.flatnonzero(wanted & (self.type_index == number))
            if not len(members):
                continue
            if name not in self.formulas:
                raise declared.card.error(f"no function is given for the type {name}")
            elemental = declared.variables if self.is_element else []
            variables = self._bindings(name, elemental, self.variables, members).astype(np.int32)
            parameters = self._bindings(name, declared.parameters, self.parameters, members)
            formula, parameters = specialise(self.formulas[name], parameters)
            blocks.append(Block(formula, variables, parameters, weights[members]))
            order.append(members)
        return blocks, np.concatenate(order)

    def _bindings(
        self, type_name: str, names: list[str], values: dict[str, np.ndarray], members: np.ndarray
    ) -> np.ndarray:
        """What each of the ``members`` gives for each of the type's ``names``, a row each."""
        table = np.full((len(members), len(names)), np.nan)
        for column, name in enumerate(names):
            if name in values:
                table[:, column] = values[name][members]
            if (missing := np.isnan(table[:, column])).any():
                user = list(self.names)[members[missing.argmax()]]
                raise self.uses.types[type_name].card.error(
                    f"the {self.uses.kind} {user}, of this type {type_name}, is given no {name}"
                )
        return table
