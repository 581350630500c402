"""Python source for Numba, written from a model.

The source holds fixed templates, node numbers and the ``repr`` of floats, never a file's text.
Sizes and coefficients come as arrays, so as a rule one compilation serves every size.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from specgrad.problems.sif.model import Block, Model

_LONGEST_UNROLLED_ROW = 4
_FEW_USES = 8
_CHEAP = {"constant", "variable", "parameter", "add", "sub", "mul", "neg"}
_INFIX = {
    **{"add": "+", "sub": "-", "mul": "*", "div": "/", "logical_and": "&", "logical_or": "|"},
    **{"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="},
}
_TEMPLATES = {
    "neg": "-{}",
    "abs": "abs({})",
    "logical_not": "not {}",
    "where": "{1} if {0} else {2}",
    "guard": "{1}",
    **{op: f"np.{op}({{}}, {{}})" for op in ("fmod", "maximum", "minimum")},
    "trunc": "np.trunc({})",
    **{op: f"{{}} {sign} {{}}" for op, sign in _INFIX.items()},
}
# u() makes an index unsigned, which spares Numba's test for negative ones.
_HEADER = """import math

import numpy as np
from numba import uint64 as u


def evaluate(x, g, ints, reals, work, sizes):
"""


@dataclass
class Kernel:
    """The source of ``evaluate(x, g, *arrays)``, which returns f and fills g."""

    source: str
    arrays: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # ints, reals, work, sizes


def write_kernel(model: Model) -> Kernel:
    """Write one loop for each block of the model, forward for f and backward for g."""
    return _Writer().kernel(model)


def write_table(blocks: list[Block]) -> Kernel:
    """Write a kernel that fills g with every use's value, and then with each block's slopes."""
    writer, first, rest = _Writer(), 0, sum(map(len, blocks))
    for block in blocks:
        positions, (lines, outputs) = writer.positions(block), writer.formula(block, "x[j{}]")
        starts = [first, *range(rest, rest + block.variables.size, len(block))]
        saves = [f"g[u({writer.size(s)} + i)] = {o}" for s, o in zip(starts, outputs, strict=True)]
        writer.loop(len(block), [*positions, *lines, *saves])
        first, rest = first + len(block), rest + block.variables.size
    return writer.finish("0.0")


class _Writer:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.sizes: list[int] = []
        self.pools: dict[str, list[np.ndarray]] = {"ints": [], "reals": []}
        self.work = 0

    def size(self, value: int) -> str:
        """Pass an integer at run time, and return its name in the source."""
        self.sizes.append(value)
        return f"s{len(self.sizes) - 1}"

    def store(self, pool: str, values: np.ndarray) -> str:
        """Append to the array ``pool``, and return the name of where the values start."""
        start = sum(map(len, self.pools[pool]))
        self.pools[pool].append(values.ravel())
        return self.size(start)

    def reserve(self, count: int) -> int:
        """Set aside ``count`` places of the scratch array, and return the first."""
        self.work += count
        return self.work - count

    def loop(self, count: int, body: list[str]) -> None:
        self.lines += [f"for i in range({self.size(count)}):", *(f"    {line}" for line in body)]

    def kernel(self, model: Model) -> Kernel:
        self.model, n = model, len(model.x0)
        count = len(model.linear) - n
        # work holds the inner elements' values, then f's derivatives in those, then their slopes.
        self.reserve(count)
        self.adjoints = self.size(self.reserve(count))
        self.lines.append(f"f = reals[u({self.store('reals', np.array([model.constant]))})]")
        backward, first = [], 0
        for block in model.inner:
            backward.append(self.inner_elements(block, first))
            first += len(block)
        self.linear_part(model.linear[:n], "x[u(i)]", "g[u(i)]")
        self.linear_part(model.linear[n:], "work[u(i)]", f"work[u({self.adjoints} + i)]")
        first = 0
        for block in model.groups:
            self.groups(block, slice(first, first + len(block)))
            first += len(block)
        for block, body in zip(model.inner, backward, strict=True):
            self.loop(len(block), body)
        for block in model.outer:
            self.outer_elements(block)
        return self.finish("f")

    def finish(self, result: str) -> Kernel:
        sizes = [f"s{i} = sizes[{i}]" for i in range(len(self.sizes))]
        lines = (*sizes, *self.lines, f"return {result}")
        source = _HEADER + "".join(f"    {line}\n" for line in lines)
        ints, reals = (np.concatenate([np.zeros(0, int), *pool]) for pool in self.pools.values())
        work = np.zeros(self.work)
        return Kernel(source, (ints.astype(np.uint32), reals, work, np.array(self.sizes, np.int64)))

    def linear_part(self, coefficients: np.ndarray, value: str, adjoint: str) -> None:
        if coefficients.any():
            coefficient = f"c = reals[u({self.store('reals', coefficients)} + i)]"
            self.loop(len(coefficients), [coefficient, f"f += c * {value}", f"{adjoint} = c"])
        elif len(coefficients):
            self.loop(len(coefficients), [f"{adjoint} = 0.0"])

    def positions(self, block: Block) -> list[str]:
        return [f"j{k} = {self.index(column)}" for k, column in enumerate(block.variables.T)]

    def index(self, values: np.ndarray) -> str:
        """The i-th of ``values``, with no load from memory where they are evenly spaced."""
        strides = np.diff(values.astype(np.int64))
        if (
            len(values) > _FEW_USES
            and 0 <= strides[0] <= _FEW_USES
            and (strides == strides[0]).all()
        ):
            return f"u({self.size(int(values[0]))} + {strides[0]} * i)"
        return f"ints[u({self.store('ints', values)} + i)]"

    def real(self, values: np.ndarray) -> str:
        """The i-th of ``values``, which is read just once where all are equal."""
        if (values == 1).all():
            return "1.0"
        if len(values) > _FEW_USES and (values == values[0]).all():
            start = self.store("reals", values[:1])
            self.lines.append(f"r{start} = reals[u({start})]")
            return f"r{start}"
        return f"reals[u({self.store('reals', values)} + i)]"

    def formula(self, block: Block, variable: str) -> tuple[list[str], list[str]]:
        """Return the statements, and the names of the outputs."""
        start, width = self.store("reals", block.parameters), block.parameters.shape[1]
        prefix, lines = f"t{len(self.sizes)}_", []
        for index, (op, args, value) in block.formula.program():
            names = [f"{prefix}{arg}" for arg in args]
            if op == "constant":
                text = {"inf": "math.inf", "-inf": "-math.inf"}.get(repr(value), repr(value))
                text = "math.nan" if math.isnan(value) else text
            elif op == "variable":
                text = variable.format(value)
            elif op == "parameter":
                text = f"reals[u({start} + {width} * i + {value})]"
            elif op in _TEMPLATES:
                text = _TEMPLATES[op].format(*names)
            else:
                text = f"math.{op}({', '.join(names)})"
            lines.append(f"{prefix}{index} = {text}")
        return lines, [f"{prefix}{index}" for index in block.formula.outputs]

    def inner_elements(self, block: Block, first: int) -> list[str]:
        """Write the forward loop, and return the body of the backward one."""
        positions, (lines, (value, *slopes)) = self.positions(block), self.formula(block, "x[j{}]")
        offset, program = self.size(first), block.formula.program()
        if len(program) <= 12 and all(node.op in _CHEAP for _, node in program):
            places, saves, again = slopes, [], lines  # cheaper to compute twice than to keep
        else:
            kept, again = self.size(self.reserve(block.variables.size)), []
            places = [f"work[u({kept} + {len(slopes)} * i + {k})]" for k in range(len(slopes))]
            saves = [f"{place} = {slope}" for place, slope in zip(places, slopes, strict=True)]
        self.loop(len(block), [*positions, *lines, f"work[u({offset} + i)] = {value}", *saves])
        return [
            f"w = work[u({self.adjoints} + {offset} + i)]",
            *positions,
            *again,
            *(f"g[j{k}] += w * {place}" for k, place in enumerate(places)),
        ]

    def weight(self, block: Block) -> str:
        return f"w = {self.real(block.weights)}"

    def outer_elements(self, block: Block) -> None:
        positions, (lines, (value, *slopes)) = self.positions(block), self.formula(block, "x[j{}]")
        updates = [f"g[j{k}] += w * {slope}" for k, slope in enumerate(slopes)]
        self.loop(
            len(block), [*positions, *lines, self.weight(block), f"f += w * {value}", *updates]
        )

    def groups(self, block: Block, rows: slice) -> None:
        """Each row is summed, passed through its function and spread back while it is in cache."""
        n, matrix = len(self.model.x0), self.model.matrix[rows]
        offsets = self.model.offsets[rows]
        start = f"-{self.real(offsets)}" if offsets.any() else "0.0"
        sums, spreads = [f"a = {start}"], []
        for part, source, target in (
            (matrix[:, :n], "x[{}]", "g[{}]"),
            (matrix[:, n:], "work[{}]", f"work[u({self.adjoints}) + {{}}]"),
        ):
            for header, column, coefficient in self.row_terms(part):
                sums.append(f"{header}a += {coefficient} * {source.format(column)}")
                spreads.append(f"{header}{target.format(column)} += {coefficient} * w")
        lines, (value, slope) = self.formula(block, "a")
        middle = [self.weight(block), f"f += w * {value}", f"w *= {slope}"]
        self.loop(len(block), [*sums, *lines, *middle, *spreads])

    def row_terms(self, part: scipy.sparse.csr_array) -> list[tuple[str, str, str]]:
        """A row's terms: one by one if all rows are equally short, or else under a loop."""
        lengths = np.diff(part.indptr)
        if lengths.min() == lengths.max() <= _LONGEST_UNROLLED_ROW:
            width = lengths[0]
            return [
                ("", self.index(part.indices[k::width]), self.real(part.data[k::width]))
                for k in range(width)
            ]
        columns, starts = self.store("ints", part.indices), self.store("ints", part.indptr)
        header = f"for k in range(ints[u({starts} + i)], ints[u({starts} + i + 1)]): "
        unit = (part.data == 1).all()
        coefficient = "1.0" if unit else f"reals[u({self.store('reals', part.data)} + k)]"
        return [(header, f"ints[u({columns} + k)]", coefficient)]
