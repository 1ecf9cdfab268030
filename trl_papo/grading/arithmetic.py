"""Finds an expression of whole numbers in a reply, and evaluates it exactly without running it as code."""

import operator
import re
from collections.abc import Callable, Sequence
from fractions import Fraction

from trl_papo.grading.final import final_answer
from trl_papo.grading.replies import last_answer, last_box
from trl_papo.grading.statements import plain, read_statement

Value = int | Fraction  # integers until a division, because they are much faster

OPERATIONS: dict[str, Callable[[Value, Value], Value]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": Fraction,
}
_PRECEDENCE = {"(": 0, "+": 1, "-": 1, "*": 2, "/": 2, "negate": 3}
_TOKEN = re.compile(r"[0-9]+|\S")

_MAX_EXPRESSION = 1000  # characters; it bounds the work on text that is no expression
MAX_NUMBERS = 32
_DIGITS = re.compile(r"[0-9]+")
_OPERATION = re.compile(r"[\d)]\s*[-+*/^%(]")
_RESULT = re.compile(r"=\s*-?[0-9]+(?:\.[0-9]*)?\s*$")
_FRACTION = re.compile(r"\\[dt]?frac\s*\{([^{}]*)\}\s*\{([^{}]*)\}")
_DECORATION = re.compile(r"\\(?:left|right)|\\[,;:! ()\[\]]|[$`]")
_OPERATOR_NAMES = {"\\times": "*", "\\cdot": "*", "\\div": "/"}
_SYMBOLS = str.maketrans("×·÷\u2212[]{}", "**/-()()")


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


def paper_expression(text: str) -> str | None:
    """The last box, else the answer tags, in plain operators and without a trailing "= n"."""
    found = last_box(text) or last_answer(text)
    if found is None or len(found := found.strip()) > _MAX_EXPRESSION:
        return None
    return _RESULT.sub("", _in_plain_operators(found)).strip()


def _in_plain_operators(found: str) -> str:
    found = _DECORATION.sub(" ", found)
    if "\\" in found:
        for name, symbol in _OPERATOR_NAMES.items():
            found = found.replace(name, symbol)
        for _ in range(MAX_NUMBERS):  # innermost fractions first
            found, replaced = _FRACTION.subn(r"((\1)/(\2))", found)
            if not replaced:
                break
    return found.translate(_SYMBOLS)


def final_expression(reply: str) -> str | None:
    """The final answer's expression: the first side of its equation that has an operator."""
    final = final_answer(reply)
    for text in (final.text, final.passage[:_MAX_EXPRESSION]):  # the box may hold only the result
        text = re.sub(r"(?<=[\d)\s])[xX](?=\s*[\d(])", "*", plain(text))
        values = [value for value in map(_in_plain_operators, read_statement(text).values) if _OPERATION.search(value)]
        if values:
            sides = (side.strip() for side in values[0].split("=") if _OPERATION.search(side))
            return next(sides, None) if len(values) == 1 else None
    return None


def expression_score(expression: str | None, nums: Sequence[int], target: int) -> float:
    """1 for reaching the target with exactly the given numbers, 0.1 for using them and missing it."""
    if expression is None or sorted(map(int, _DIGITS.findall(expression))) != sorted(nums):
        return 0.0
    return 1.0 if evaluate(expression) == target else 0.1
