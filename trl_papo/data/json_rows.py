"""JSON and JSON Lines. Either layout is read under either ending, since the two are often mixed up."""

import json
import re
from collections.abc import Iterator
from itertools import chain, islice

from trl_papo.data.faults import attempt
from trl_papo.data.record import TOO_DEEP, Record, checked_record, excerpt
from trl_papo.errors import PapoError

_GAP = re.compile(r"[\s\ufeff]*")  # files joined with `cat` keep their byte-order marks
_WRAPPERS = ("data", "rows", "records", "examples", "items")


def json_records(text: str, source: str, by_lines: bool) -> Iterator[Record | PapoError]:
    """A row's number is its line in JSON Lines, and its place in the list in JSON. `by_lines` is the ending's claim."""
    documents: Iterator[tuple[int, object]] = _documents(text, source)
    first = list(islice(documents, 2))
    if len(first) == 1 and (rows := _listed_rows(first[0][1], source, by_lines)) is not None:
        first, documents = [], enumerate(rows, start=1)
    for number, row in chain(first, documents):
        where = f"{source}, row {number}"
        if isinstance(row, dict):
            yield attempt(checked_record, row, where)
        elif isinstance(row, PapoError):
            yield row
        else:
            yield PapoError(f'{where}: expected an object such as {{"prompt": "..."}}, but found {excerpt(row)}.')


def _documents(text: str, source: str) -> Iterator[tuple[int, object]]:
    """Each top-level value or its error, with the line on which it starts."""
    decoder = json.JSONDecoder(object_pairs_hook=without_duplicates)
    line, start, end = 1, 0, 0
    while (following := _skip_gap(text, end)) < len(text):
        line += text.count("\n", start, following)
        start = following
        is_list = text[start] == "[" and line == 1
        try:
            value, end = _value(decoder, text, start, source if is_list else f"{source}, row {line}")
        except PapoError as error:
            # Where each row has a line of its own, the next one is known. Within a list or a pretty object, it is not.
            value, end = error, text.find("\n", start) + 1 or len(text)
            if is_list or text[start:end].rstrip().endswith(("{", "[")):
                raise
        yield line, value


def _value(decoder: json.JSONDecoder, text: str, start: int, where: str) -> tuple[object, int]:
    try:
        return decoder.raw_decode(text, start)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}, near {text[max(error.pos - 15, start) : error.pos + 15]!r}"
        cause = error.msg.removesuffix(" at").removesuffix(" starting")
        raise PapoError(f"{where}: not valid JSON at {place}: {cause}.") from None
    except RecursionError:
        raise PapoError(f"{where}: {TOO_DEEP}") from None
    except PapoError as error:
        raise PapoError(f"{where}: {error}") from None
    except ValueError:
        raise PapoError(f"{where}: a number has too many digits; put it in quotes.") from None


def _listed_rows(document: object, source: str, by_lines: bool) -> list[object] | None:
    """The rows of a file that is one JSON value, or None if that value is itself the only row."""
    if not isinstance(document, dict):
        return document if isinstance(document, list) else None
    for key in _WRAPPERS:
        if isinstance(rows := document.get(key), list) and rows and isinstance(rows[0], dict):
            return rows
    if not by_lines and all(isinstance(value, dict | list) for value in document.values()):
        raise PapoError(
            f"{source} holds one object with the keys {excerpt(list(document))}, which could be one row or a table by "
            "columns. Save a list of objects, one a row (in pandas, `orient='records'`)."
        )
    return None


def without_duplicates(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """A JSON object, refused if a key repeats: `json` would keep the last value in silence."""
    values: dict[str, object] = {}
    for key, value in pairs:
        if key in values:
            raise PapoError(
                f"the key {excerpt(key)} appears twice, as {excerpt(values[key])} and {excerpt(value)}; remove one."
            )
        values[key] = value
    return values


def _skip_gap(text: str, position: int) -> int:
    gap = _GAP.match(text, position)
    return gap.end() if gap else position
