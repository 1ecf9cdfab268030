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
    """Give each top-level value or its error, with the line on which it starts.

    The decoder sees a window of whole lines, because its errors take time in proportion to all the text before them.
    """
    decoder = json.JSONDecoder(object_pairs_hook=without_duplicates)
    line, start, end = 1, 0, 0
    window, offset = "", 0
    searched = [0, 0]  # the two furthest that broken values have run on; no line is run through a third time
    while (following := _skip_gap(text, end)) < len(text):
        line += text.count("\n", start, following)
        start = following
        is_list = text[start] == "[" and line == 1
        if start >= offset + len(window):
            window, offset = text[start : len(text) if is_list else _line_end(text, start)], start
        try:
            while True:
                try:
                    value, end = decoder.raw_decode(window, start - offset)
                    break
                except json.JSONDecodeError as error:
                    stop = offset + len(window)
                    is_cut = error.pos == len(window) and stop < len(text)
                    if not is_cut or (start < min(searched) and not _opens_a_block(text, start)):
                        raise
                    window, offset = text[start : _line_end(text, 2 * stop - start)], start
            end += offset
        except (ValueError, RecursionError) as error:
            reached = offset + (error.pos if isinstance(error, json.JSONDecodeError) else len(window))
            where = source if is_list else f"{source}, row {line}"
            value = PapoError(f"{where}: {_cause(error, text, start, reached, line)}")
            # Where each row has a line of its own, the next one is known. Within a list or a pretty object, it is not.
            if is_list or _opens_a_block(text, start):
                raise value from None
            window, end, searched = "", _line_end(text, start), sorted([*searched, reached])[1:]
        yield line, value


def _cause(error: Exception, text: str, start: int, reached: int, line: int) -> str:
    """Say why the value at `start`, which is on `line`, could be read no further than `reached`."""
    if isinstance(error, json.JSONDecodeError):
        line, column = line + text.count("\n", start, reached), reached - text.rfind("\n", 0, reached)
        near = text[max(reached - 15, start) : reached + 15]
        cause = error.msg.removesuffix(" at").removesuffix(" starting")
        return f"not valid JSON at line {line}, column {column}, near {near!r}: {cause}."
    if isinstance(error, RecursionError):
        return TOO_DEEP
    return str(error) if isinstance(error, PapoError) else "a number has too many digits; put it in quotes."


def _line_end(text: str, position: int) -> int:
    return text.find("\n", position) + 1 or len(text)


def _opens_a_block(text: str, start: int) -> bool:
    return text[start : _line_end(text, start)].rstrip().endswith(("{", "["))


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
