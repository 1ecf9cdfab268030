"""Reads a number as people type it, exactly."""

import re
from decimal import Decimal
from fractions import Fraction

from trl_papo.data.record import excerpt

_MAX_CHARACTERS = 1000
_PLAIN = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?|\d+/\d+)", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[, '’])\d{3}(?:(?P=mark)\d{3})*(?:\.\d*)?", re.ASCII)
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u2009": " ", "\u202f": " "})
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # not NFKC, which would turn 2² into 22


def parse_number(value: object) -> Fraction:
    """The value of `18`, `18.0`, `1,000`, `1 000`, `1e3` or `3/4`.

    A point is always the decimal mark, and a comma only ever separates thousands. Any other comma is a ValueError.
    """
    if isinstance(value, int | Fraction) and not isinstance(value, bool):
        return Fraction(value)
    if not isinstance(value, str | float | Decimal):
        raise ValueError(f"{excerpt(value)} is not a number")
    text = str(value).translate(_TYPOGRAPHY).translate(_FULL_WIDTH).strip()  # through `str`, the float 0.1 is 1/10
    if len(text) > _MAX_CHARACTERS:
        raise ValueError(f"{excerpt(value)} is not a number of at most {_MAX_CHARACTERS} characters")
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped["mark"], "")
    if _PLAIN.fullmatch(text):
        try:
            return Fraction(text)
        except ZeroDivisionError:
            raise ValueError(f"{excerpt(value)} divides by zero") from None
    if re.fullmatch(r"[+-]?[0-9][0-9.,]*[0-9]", text):
        raise ValueError(f"{excerpt(value)} is ambiguous: use a point for decimals, and commas only between thousands")
    raise ValueError(f"{excerpt(value)} is not a number")
