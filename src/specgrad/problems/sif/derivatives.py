"""Differentiating a graph, for types that give no G cards."""

import math

from specgrad.problems.sif.graph import Graph


def differentiate(graph: Graph, output: int, variable: int) -> int:
    """Add the nodes of ∂output/∂variable, by the chain rule in forward mode; return the last."""
    zero = graph.constant(0)
    slopes = {variable: graph.constant(1)}
    for index in graph.needed_for([output]):
        op, args, _ = graph.nodes[index]
        if index in slopes or not any(arg in slopes for arg in args):
            continue
        inner = [slopes.get(arg, zero) for arg in args]
        if op == "where":
            slopes[index] = graph.apply("where", args[0], *inner[1:])
        elif op in ("maximum", "minimum"):
            first = graph.apply("ge" if op == "maximum" else "le", *args)
            slopes[index] = graph.apply("where", first, *inner)
        elif partials := _partials(graph, index):
            terms = [
                (1.0, graph.apply("mul", partial, slope))
                for partial, slope in zip(partials, inner, strict=True)
                if slope != zero and partial != zero
            ]
            slopes[index] = graph.weighted_sum(terms)
    return slopes.get(output, zero)


def _partials(graph: Graph, result: int) -> list[int]:
    """The derivatives of one operation in its arguments; none where it is piecewise constant."""
    op, args, _ = graph.nodes[result]
    a, b, call, number = args[0], args[-1], graph.apply, graph.constant
    one = number(1)

    def over(bottom: int, top: int = one) -> int:
        return call("div", top, bottom)

    def square(node: int) -> int:
        return call("mul", node, node)

    rules = {
        "add": lambda: [one, one],
        "sub": lambda: [one, number(-1)],
        "neg": lambda: [number(-1)],
        "guard": lambda: [number(0), one],
        "mul": lambda: [b, a],
        "div": lambda: [over(b), call("neg", over(b, result))],
        "pow": lambda: [
            call("mul", b, call("pow", a, call("sub", b, one))),
            call("mul", result, call("log", a)),
        ],
        "fmod": lambda: [one, call("neg", call("trunc", over(b, a)))],
        "abs": lambda: [call("copysign", one, a)],
        "copysign": lambda: [call("copysign", one, call("mul", a, result)), number(0)],
        "sqrt": lambda: [over(result, number(0.5))],
        "exp": lambda: [result],
        "log": lambda: [over(a)],
        "log10": lambda: [over(a, number(1 / math.log(10)))],
        "sin": lambda: [call("cos", a)],
        "cos": lambda: [call("neg", call("sin", a))],
        "tan": lambda: [call("add", one, square(result))],
        "sinh": lambda: [call("cosh", a)],
        "cosh": lambda: [call("sinh", a)],
        "tanh": lambda: [call("sub", one, square(result))],
        "asin": lambda: [over(call("sqrt", call("sub", one, square(a))))],
        "acos": lambda: [over(call("sqrt", call("sub", one, square(a))), number(-1))],
        "atan": lambda: [over(call("add", one, square(a)))],
        "atan2": lambda: [
            over(call("add", square(a), square(b)), top) for top in (b, call("neg", a))
        ],
    }
    return rules[op]() if op in rules else []
