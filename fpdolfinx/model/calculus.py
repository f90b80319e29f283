"""Derivatives of expressions, as expressions, and the drift that Stratonovich's reading of the noise adds."""

import math
from dataclasses import replace

from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import Law
from fpdolfinx.model.expression import ONE, ZERO, Expr, apply, number


def _outer(node: Expr) -> Expr:
    """The derivative of a function of one argument, with respect to that."""
    u = node.args[0]
    square = apply("*", node, node)
    return {
        "neg": number(-1),
        "abs": apply("sign", u),
        "sqrt": apply("/", number(0.5), node),
        "exp": node,
        "log": apply("/", ONE, u),
        "sin": apply("cos", u),
        "cos": apply("neg", apply("sin", u)),
        "tan": apply("+", ONE, square),
        "atan": apply("/", ONE, apply("+", ONE, apply("*", u, u))),
        "sinh": apply("cosh", u),
        "cosh": apply("sinh", u),
        "tanh": apply("-", ONE, square),
        "erf": apply("*", number(2 / math.sqrt(math.pi)), apply("exp", apply("neg", apply("*", u, u)))),
        "asinh": apply("/", ONE, apply("cosh", node)),
    }[node.op]


def differentiate(expr: Expr, by: Expr) -> Expr:
    """The derivative by a coordinate or by time, between any jumps."""
    op = expr.op
    if not expr.args or op in ("sign", "floor", "past") or ex.is_condition(expr):
        return ONE if expr == by else ZERO
    slopes = [differentiate(arg, by) for arg in expr.args]
    if all(slope == ZERO for slope in slopes):
        return ZERO
    if len(slopes) == 1:
        return apply("*", _outer(expr), slopes[0])
    (u, v) = expr.args
    (du, dv) = slopes
    if op in ("+", "-"):
        return apply(op, du, dv)
    if op == "*":
        return apply("+", apply("*", du, v), apply("*", u, dv))
    if op == "/":
        return apply("/", apply("-", du, apply("*", expr, dv)), v)
    if op == "mod":
        return apply("-", du, apply("*", dv, apply("floor", apply("/", u, v))))
    if op == "^":
        of_base = apply("*", apply("*", v, apply("^", u, apply("-", v, ONE))), du)
        return apply("+", of_base, apply("*", dv, apply("*", expr, apply("log", u))))
    first = apply(">" if op == "max" else "<", u, v)
    return apply("+", apply("*", first, du), apply("*", apply("-", ONE, first), dv))


def as_ito(law: Law) -> Law:
    """The Itô form of a Stratonovich law: f_i gains Σ_jk ∂_j Σ_ik / 2."""
    drift = []
    for push, row in zip(law.drift, law.noise, strict=True):
        terms = [
            apply("*", other[channel], differentiate(entry, ex.coordinate(axis)))
            for channel, entry in enumerate(row)
            for axis, other in enumerate(law.noise)
        ]
        drift.append(apply("+", push, apply("*", number(0.5), ex.total(terms))))
    return replace(law, drift=tuple(drift))
