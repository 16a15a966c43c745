"""mathruler has SymPy pass a response's answer to `eval`, so a model could run code in the grader.

Our parser builds arithmetic and nothing else.
"""

import ast
import operator
from typing import Any

import sympy
from mathruler import grader
from sympy.parsing import sympy_parser

from verl_pepo.patches import recorded

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_NAMES = {name: getattr(sympy, name) for name in ("Integer", "Float", "Symbol", "sqrt", "pi", "oo", "ln", "factorial")}
_TRANSFORMATIONS = (*sympy_parser.standard_transformations, sympy_parser.implicit_multiplication_application)


@recorded
def apply() -> None:
    grader._sympy_parse = parse


def parse(text: str) -> Any:
    source = sympy_parser.stringify_expr(text.replace("^", "**"), {}, dict(_NAMES), _TRANSFORMATIONS)
    return _build(ast.parse(source.strip(), mode="eval").body)


def _build(node: ast.expr) -> Any:
    match node:
        case ast.BinOp(left, op, right):
            return _OPERATORS[type(op)](_build(left), _build(right))
        case ast.UnaryOp(op, operand):
            return _OPERATORS[type(op)](_build(operand))
        case ast.Call(ast.Name("Integer" | "Float" | "Symbol" as kind), [ast.Constant(value)], []):
            return _NAMES[kind](value)
        case ast.Call(ast.Name("sqrt" | "ln" | "factorial" as function), [argument], []):
            return _NAMES[function](_build(argument))
        case ast.Name("pi" | "oo" as constant):
            return _NAMES[constant]
    raise ValueError("not arithmetic")
