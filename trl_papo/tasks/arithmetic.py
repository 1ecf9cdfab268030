"""Evaluates + - * / and brackets over whole numbers, exactly, without running the text as code."""

import operator
import re
from collections.abc import Callable
from fractions import Fraction

Value = int | Fraction  # integers until a division, because they are much faster

OPERATIONS: dict[str, Callable[[Value, Value], Value]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": Fraction,
}
_PRECEDENCE = {"(": 0, "+": 1, "-": 1, "*": 2, "/": 2, "negate": 3}
_TOKEN = re.compile(r"[0-9]+|\S")


def evaluate(expression: str) -> Value | None:
    """The value, or None for anything that is not a whole expression or that divides by zero."""
    values: list[Value] = []
    pending: list[str] = []

    def reduce(precedence: int) -> None:
        while pending and _PRECEDENCE[pending[-1]] >= precedence:
            symbol, right = pending.pop(), values.pop()
            values.append(-right if symbol == "negate" else OPERATIONS[symbol](values.pop(), right))

    wants_operand = True
    try:
        for token in _TOKEN.findall(f"({expression})"):
            if wants_operand and token[0] in "0123456789":
                values.append(int(token))
                wants_operand = False
            elif wants_operand and token in "(-":
                pending.append("negate" if token == "-" else token)
            elif not wants_operand and token in OPERATIONS and pending:
                reduce(_PRECEDENCE[token])
                pending.append(token)
                wants_operand = True
            elif not wants_operand and token == ")" and pending:
                reduce(1)
                pending.pop()
            else:
                return None
    except ZeroDivisionError:
        return None
    return None if pending else values[0]
