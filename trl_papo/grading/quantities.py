"""Reads the one value that a reply gives as its answer, such as `$70,000.00` or `\\frac{1}{2} cup`."""

import re
from fractions import Fraction

from trl_papo.grading.replies import OPEN, boxes, first_answer, last_answer, last_box

_MAX_LENGTH = 1000  # far above any answer; it bounds the digits that become an integer

# Each pair is a pattern and its plain spelling, applied in order.
_SPELLINGS = [
    (re.compile(pattern), plain)
    for pattern, plain in [
        (r"\{,\}|,\\!\s?", ","),
        (r"\\[,;:! ]|[~\u00a0\u2009\u202f]", " "),
        (r"\\?[$€£¥₹]", ""),
        ("[\u2212\u2013]", "-"),
        (r"\\[dt]?frac\{(-?[0-9]+)\}\{([0-9]+)\}", r" \1/\2"),
        (r"- (?=[0-9]+/)", "-"),
        (r"(?<=[a-z}])\^\{?[23]\}?|\^\{?\\circ\}?", ""),  # the power of a unit, and degrees
    ]
]
_NUMBER = re.compile(
    r"(?P<sign>(?<![\w-])-)?"
    r"(?P<digits>(?:[0-9]{1,3}(?:[, ][0-9]{3})+(?![0-9])|[0-9]+)(?:\.[0-9]+)?|(?<![\w.])\.[0-9]+)"
    r"(?: ?/ ?(?P<divisor>[0-9]+))?"
)
_CHANGES_THE_VALUE = re.compile(r"\\(?:sqrt|pi|pm|[dt]?frac|log|ln|ne|neq|[lg]eq?|[lg]t)(?![a-z])|[√π±≠≤≥^]|[0-9][²³]")
_PLAIN_NUMBER = re.compile(r"-?[0-9]+\.?[0-9]*")
_ARITHMETIC = re.compile(r"[0-9] *(?:[-+*×÷x]|\\times|\\cdot|\\div) *[0-9]")


def read_quantity(answer: str) -> Fraction | None:
    """The value after the last `=`. None when there is no number, or several that differ."""
    answer = answer.rpartition("=")[2].strip()
    if len(answer) > _MAX_LENGTH:
        return None
    for pattern, plain in _SPELLINGS:
        answer = pattern.sub(plain, answer)
    if _CHANGES_THE_VALUE.search(answer) or _ARITHMETIC.search(answer):
        return None
    values = set()
    for number in _NUMBER.finditer(answer):
        divisor = int(number["divisor"] or 1)
        if divisor == 0:
            return None
        value = Fraction(number["digits"].replace(",", "").replace(" ", "")) / divisor
        values.add(-value if number["sign"] else value)
    return values.pop() if len(values) == 1 else None


def final_value(text: str) -> Fraction | None:
    """The value in the last answer tags, else in the last box, else of a reply that is only a number."""
    tagged = last_answer(text)
    if tagged is None and OPEN in text:
        tagged = text.rpartition(OPEN)[2]
    if tagged is not None and any(character.isdigit() for character in tagged):
        return read_quantity(last_box(tagged) or tagged)
    if (box := last_box(text)) is not None:
        return read_quantity(box)
    if "####" in text:
        return read_quantity(text.rpartition("####")[2])
    return read_quantity(text) if len(text.split()) == 1 else None


def paper_value(text: str) -> float | None:
    """The first number in the first box that holds one, else the last number in the first answer tags."""
    for box in boxes(text):
        if number := _PLAIN_NUMBER.search(box):
            return float(number[0])
    numbers = _PLAIN_NUMBER.findall(first_answer(text) or "")
    return float(numbers[-1]) if numbers else None
