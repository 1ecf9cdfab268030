"""The one number that a reply gives as its answer, such as `$70,000.00` or `2 1/2 cups`."""

import re
from fractions import Fraction

from trl_papo.grading.final import final_answer
from trl_papo.grading.replies import boxes, first_answer
from trl_papo.grading.statements import givens, plain, read_statement

_QUANTITY = re.compile(
    r"\(?(?P<sign>[-+]?) ?"
    r"(?:(?P<whole>[0-9]+) ?(?=\\frac| [0-9]+/))?"  # of a mixed number
    r"(?:\\frac\{?(?P<top>(?<=\{)-?[0-9]+|[0-9])\}?\{?(?P<bottom>[0-9]+)\}?"
    r"| ?(?P<digits>(?:[0-9]{1,3}(?:,[0-9]{3})+|[0-9]+)(?:\.[0-9]+)?|\.[0-9]+)(?: ?/ ?(?P<divisor>[0-9]+)|:00)?)"
    r"(?: \\cdot 10\^\{(?P<power>[0-9]{1,2})\})?"
    r" ?(?:(?P<scale>[kKMB])|[%!]|[A-Za-z]{1,4}(?:\^\{?[23]\}?)?(?:/[a-z]*)?)? ?[()]?"  # a unit
)
_POWERS = {"k": 3, "K": 3, "M": 6, "B": 9}
_PLAIN_NUMBER = re.compile(r"-?[0-9]+\.?[0-9]*")


def _number(value: str) -> Fraction | None:
    if (found := _QUANTITY.fullmatch(value)) is None or not (divisor := int(found["bottom"] or found["divisor"] or 1)):
        return None
    size = int(found["whole"] or 0) + Fraction(found["top"] or found["digits"].replace(",", "")) / divisor
    size *= 10 ** (int(found["power"] or 0) + _POWERS.get(found["scale"], 0))
    return -size if found["sign"] == "-" else size


def final_value(reply: str, question: str = "") -> Fraction | None:
    """Return the final answer's value after any `=`, or None where it has no number or several that differ."""
    answer = final_answer(reply).text
    stated = read_statement(plain(answer).rpartition("=")[2], givens(question, answer)).values
    numbers = {_number(value) for value in stated if re.search(r"[\d\\]", value)}
    return numbers.pop() if len(numbers) == 1 else None


def paper_value(text: str) -> float | None:
    """The first number in the first box that holds one, else the last number in the first answer tags."""
    for box in boxes(text):
        if number := _PLAIN_NUMBER.search(box):
            return float(number[0])
    numbers = _PLAIN_NUMBER.findall(first_answer(text) or "")
    return float(numbers[-1]) if numbers else None
