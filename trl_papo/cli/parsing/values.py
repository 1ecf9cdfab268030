"""Converts what a user typed to a setting's type. The type decides what `no` or `3e-6` means, not YAML's rules."""

import json
import re

from trl_papo.cli.parsing.options import Kind
from trl_papo.data import parse_number
from trl_papo.data.json_rows import without_duplicates
from trl_papo.data.record import excerpt
from trl_papo.errors import did_you_mean

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_SHORT_BOOLEANS = {"1": True, "t": True, "y": True, "0": False, "f": False, "n": False}
_INFINITY = re.compile(r"[+-]?\.?inf(inity)?")
_INTEGER = re.compile(r"[+-]?(0|[1-9][0-9]{0,99})")
_DECIMAL = re.compile(r"[+-]?(([0-9]+\.[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|[0-9]+e[+-]?[0-9]+)")


class Bare(str):
    """Text with no quotes around it. Inside a mapping of any type, only such text may be a number or a boolean."""


def convert(value: object, kind: Kind) -> object:
    """`value` is text, None, or a list or mapping of those. A ValueError says what was expected."""
    if kind.anything:
        return _infer(value)
    if value is None and kind.optional:
        return None
    if isinstance(value, dict) and kind.entry:
        return {key: convert(entry, kind.entry) for key, entry in value.items()}
    if isinstance(value, list) and kind.item:
        return [_convert_item(item, kind.item) for item in value]
    if isinstance(value, str):
        return _convert_text(str(value), kind)
    raise ValueError(f"expected {kind.describe()}.")


def _convert_text(text: str, kind: Kind) -> object:
    word = text.strip().lower()
    is_free_text = str in kind.scalars
    for name, choice in kind.choices.items():
        if name.lower() == word:
            return choice
    if bool in kind.scalars:
        booleans = _BOOLEANS if len(kind.scalars) > 1 else _BOOLEANS | _SHORT_BOOLEANS
        if word in booleans:
            return booleans[word]
    if kind.optional and word == "none" and (kind.scalars != {str} or kind.entry):
        return None
    if kind.item and re.fullmatch(r"\[ *\]", word):
        return []
    if kind.entry and word.startswith("{"):
        return _json_mapping(text)
    if kind.scalars & {int, float}:
        try:
            return _number(word, kind)
        except ValueError:
            if not is_free_text:
                raise
    if is_free_text:
        return text
    if kind.item:
        return [_convert_item(text, kind.item)]
    raise ValueError(f"expected {kind.describe()}.{did_you_mean(word, kind.choices)}")


def _convert_item(item: object, kind: Kind) -> object:
    # Read as one number, `--lengths 128,256` would be 128256.
    if isinstance(item, str) and (item.startswith("[") or ("," in item and kind.scalars & {int, float})):
        raise ValueError("separate a list's items with spaces in a flag, and write them as [a, b] in YAML.")
    try:
        return convert(item, kind)
    except ValueError as error:
        raise ValueError(f"for the item {excerpt(item)}, {error}") from None


def _number(word: str, kind: Kind) -> int | float:
    if float in kind.scalars and _INFINITY.fullmatch(word):
        return float(word.replace(".", ""))
    try:
        number = parse_number(re.sub(r"(?<=\d)_(?=\d)", "", word))
        if int in kind.scalars and number.denominator == 1:
            return int(number)
        if float in kind.scalars:
            return float(number)
    except ValueError as error:
        raise ValueError(f"expected {kind.describe()}, but {error}.") from None
    except OverflowError:
        raise ValueError("the number is too large.") from None
    raise ValueError(f"expected {kind.describe()}.")


def _json_mapping(text: str) -> dict[str, object]:
    try:
        return json.loads(text, object_pairs_hook=without_duplicates)
    except json.JSONDecodeError as error:
        raise ValueError(f"expected JSON such as '{{\"key\": 1}}', but found a fault ({error}).") from None
    except RecursionError:
        raise ValueError("it is nested too deeply.") from None


def _infer(value: object) -> object:
    """A value of no declared type, such as an entry of `model_init_kwargs`."""
    if isinstance(value, dict):
        return {key: _infer(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_infer(item) for item in value]
    if not isinstance(value, Bare):
        return value
    word = value.lower()
    if _INTEGER.fullmatch(word):
        return int(word)
    if _DECIMAL.fullmatch(word):
        return float(word)
    return _BOOLEANS.get(word, str(value))
