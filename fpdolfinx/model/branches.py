"""Splits expressions at their kinks and jumps: the curves where they switch, and the smooth branches."""

from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.model import expression as ex
from fpdolfinx.model.expression import Expr

MAX_BRANCHES = 512
MAX_FACTORED = 8  # The highest degree of a polynomial that is factored. SymPy takes seconds beyond it.


def switch_of(expr: Expr) -> Expr | None:
    """The quantity whose sign picks this node's branch, if it has branches."""
    if expr.op in ("abs", "sign"):
        return expr.args[0]
    if expr.op in ("min", "max") or expr.op in ex.COMPARISONS:
        return ex.apply("-", *expr.args)
    return None


def _branch(op: str, args: tuple[Expr, ...], positive: bool) -> Expr:
    """The smooth form of a switching node on one side of its switch."""
    if op == "abs":
        return args[0] if positive else ex.apply("neg", args[0])
    if op == "sign":
        return ex.number(1 if positive else -1)
    if op in ("min", "max"):
        return args[0] if positive == (op == "max") else args[1]
    return ex.number(ex.COMPARISONS[op](1 if positive else -1, 0))


def resolve(expr: Expr, point: Array) -> Expr:
    """The smooth expression that agrees with this one around a point."""
    if not expr.args or expr.op == "table":
        return expr
    node = ex.apply(expr.op, *(resolve(arg, point) for arg in expr.args))
    switch = switch_of(node)
    return node if switch is None else _branch(node.op, node.args, bool(ex.evaluate(switch, point) > 0))


def choices(expr: Expr, point: Array) -> tuple[bool, ...]:
    """Which branch each switch within an expression takes at a point."""
    return tuple(bool(ex.evaluate(switch, point) > 0) for switch in switches([expr]))


def _all_branches(expr: Expr) -> list[Expr]:
    if not expr.args or expr.op == "table":
        return [expr]
    options = [_all_branches(arg) for arg in expr.args]
    if np.prod([len(each) for each in options]) > MAX_BRANCHES:
        raise BadInput(
            f"a switching condition has more than {MAX_BRANCHES} branches; use fewer abs, sign, min and max."
        )
    found = []
    for args in product(*options):
        node = ex.apply(expr.op, *args)
        found += [node] if switch_of(node) is None else [_branch(node.op, node.args, side) for side in (True, False)]
    return list(dict.fromkeys(found))


def factors(expr: Expr) -> list[Expr]:
    """Smooth expressions whose zeros together hold every zero and change of sign of a smooth one."""
    if expr.op == "number":
        return []
    if expr.op in ("*", "/", "neg", "sqrt", "tanh", "sinh", "atan"):
        return [factor for arg in expr.args for factor in factors(arg)]
    if expr.op == "^" and expr.args[1].op == "number":
        return factors(expr.args[0])
    if 2 <= ex.degree(expr) <= MAX_FACTORED and _may_factor(expr):
        return _polynomial_factors(expr)
    return [expr]


def _may_factor(expr: Expr) -> bool:
    """False for a curve in one coordinate and for a conic of full rank, which spares importing SymPy."""
    if len({node.value for node in ex.walk(expr) if node.op == "state"}) < 2:
        return False
    if ex.degree(expr) > 2:
        return True
    at = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
    slope, constant = ex.gradient(expr, at), ex.evaluate(expr, at[0])
    conic = np.block([[slope[1:] - slope[0], slope[:1].T], [slope[:1], 2 * constant]])
    terms = np.abs(conic[0] * np.cross(conic[1], conic[2])).sum()
    return bool(abs(np.linalg.det(conic)) <= 1e-9 * terms)


@lru_cache(maxsize=256)
def _polynomial_factors(expr: Expr) -> list[Expr]:
    import sympy

    symbols = sympy.symbols("x:2")

    def to_sympy(node: Expr) -> Any:
        if node.op == "number":
            return sympy.Rational(repr(node.value))
        if node.op == "state":
            return symbols[node.value]
        a, *rest = (to_sympy(arg) for arg in node.args)
        if node.op == "neg":
            return -a
        return {"+": a.__add__, "-": a.__sub__, "*": a.__mul__, "/": a.__truediv__, "^": a.__pow__}[node.op](*rest)

    def from_sympy(polynomial: Any) -> Expr:
        terms = []
        for powers, coefficient in polynomial.monic().terms():
            term = ex.number(float(coefficient))
            for axis, power in enumerate(powers):
                if power:
                    term = ex.apply("*", term, ex.apply("^", ex.coordinate(axis), ex.number(power)))
            terms.append(term)
        return ex.total(terms)

    _, found = sympy.Poly(to_sympy(expr), *symbols).factor_list()
    if len(found) == 1 and found[0][1] == 1:
        return [expr]
    return [from_sympy(factor) for factor, _ in found]


def zero_levels(expr: Expr) -> list[Expr]:
    """Smooth expressions whose zeros hold those of an expression that may have kinks."""
    return [factor for branch in _all_branches(expr) for factor in factors(branch)]


def switches(expressions: list[Expr]) -> list[Expr]:
    """Every quantity whose sign picks a branch of one of these."""
    found = (switch_of(node) for expr in expressions for node in ex.walk(expr))
    return list(dict.fromkeys(switch for switch in found if switch is not None and switch.op != "number"))
