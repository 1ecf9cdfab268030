"""Reads the one value that a short answer states, such as `$70,000.00` or `\\frac{1}{2} cup`."""

import re
from fractions import Fraction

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
