"""Selections written as text. They are interpreted, never executed.

formulate cannot parse bit masks, shifts, hexadecimal numbers or `?:`, which cuts on trees use.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from ..errors import InputError

LONGEST = 2000
DEEPEST = 50
_OPERATIONS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: np.float_power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_FUNCTIONS = {name: getattr(np, name) for name in ("abs", "sqrt", "log", "exp", "cos", "cosh")}


class Cut:
    """Branches, numbers, arithmetic, comparisons, and `and`, `or`, `not` in Python's or C's spelling."""

    def __init__(self, text: str) -> None:
        self.text, self.branches = text, set[str]()
        spelled = re.sub(
            r"!(?!=)|~", " not ", re.sub(r"\|\|?", " or ", re.sub("&&?", " and ", text))
        )
        try:
            if len(text) > LONGEST:
                raise ValueError(f"it is over {LONGEST} characters")
            self._evaluate = self._compiled(ast.parse(spelled.strip(), mode="eval").body, 0)
        except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError) as error:
            raise InputError(f"Cannot read the cut {text[:200]!r}: {error}.") from error

    def _compiled(self, node: ast.expr, depth: int) -> Callable[[Mapping[str, Any]], Any]:
        def parts(*nodes: ast.expr) -> Callable[[Mapping[str, Any]], list[Any]]:
            compiled = [self._compiled(inner, depth + 1) for inner in nodes]
            return lambda arrays: [one(arrays) for one in compiled]

        if depth > DEEPEST:
            raise ValueError(f"it is nested more than {DEEPEST} deep")
        match node:
            case ast.Constant(value=int() | float() as value):
                number = np.float64(value)
                return lambda _: number
            case ast.Name(id=name):
                self.branches.add(name)
                return lambda arrays: arrays[name]
            case ast.UnaryOp(op=op, operand=inner) if type(op) in _OPERATIONS:
                values = parts(inner)
                return lambda arrays: _OPERATIONS[type(op)](*values(arrays))
            case ast.BinOp(left=left, op=binary, right=right) if type(binary) in _OPERATIONS:
                values = parts(left, right)
                return lambda arrays: _OPERATIONS[type(binary)](*values(arrays))
            case ast.BoolOp(op=logical, values=terms):
                values = parts(*terms)
                return lambda arrays: reduce(_OPERATIONS[type(logical)], values(arrays))
            case ast.Compare(left=left, ops=ops, comparators=rest) if {*map(type, ops)} <= {
                *_OPERATIONS
            }:
                values, tests = parts(left, *rest), [_OPERATIONS[type(test)] for test in ops]

                def chain(arrays: Mapping[str, Any]) -> Any:
                    sides = values(arrays)
                    return reduce(np.logical_and, map(operator.call, tests, sides, sides[1:]))

                return chain
            case ast.Call(func=ast.Name(id=name), args=[inner], keywords=[]) if name in _FUNCTIONS:
                values = parts(inner)
                return lambda arrays: _FUNCTIONS[name](*values(arrays))
        known = ", ".join(_FUNCTIONS)
        raise ValueError(f"{ast.unparse(node)!r} is not arithmetic, a comparison or one of {known}")

    def __call__(self, arrays: Mapping[str, Any]) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self._evaluate(arrays) != 0
        except (TypeError, ValueError) as error:
            reason = str(error).splitlines()[0]
            raise InputError(
                f"The cut {self.text!r} does not suit its branches: {reason}."
            ) from error
