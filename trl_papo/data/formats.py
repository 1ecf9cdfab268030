"""Picks the format from a file's ending, and reads its rows. A row that cannot be read comes as its error."""

import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path

from trl_papo.data import columnar, packed
from trl_papo.data.budget import ROW, Budget, text_weight
from trl_papo.data.delimited import delimited_records
from trl_papo.data.json_rows import json_records
from trl_papo.data.lines import is_table, line_records
from trl_papo.data.packed import Content
from trl_papo.data.record import Record
from trl_papo.data.sheets import sheet_records
from trl_papo.data.text import decoded, read_bytes
from trl_papo.errors import PapoError

# Excel's "Unicode Text" is tab-separated, and ends in .txt.
_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
_JSON = (".jsonl", ".ndjson", ".json")
KNOWN = (*_JSON, *_SEPARATORS, ".xlsx", *columnar.SUFFIXES)


def format_of(name: str) -> str:
    """The ending that says what a file holds, or "" for one that is not known."""
    endings = [ending.lower() for ending in Path(name).suffixes[-2:]]
    if len(endings) == 2 and endings[1] in packed.SUFFIXES and endings[0] in KNOWN:
        return endings[0]
    return endings[-1] if endings and endings[-1] in (*KNOWN, ".zip") else ""


def file_records(
    paths: Sequence[str], encoding: str | None, sheet: str | None, header: Collection[str] | None
) -> Iterator[Record | PapoError]:
    """Give the rows of the files in turn. All are weighed first, so that a refusal comes before the work.

    `header` is the names by which a .txt file shows itself to be a table. With None, it always is one.
    """
    budget = Budget(sum(map(os.path.getsize, filter(os.path.exists, paths))))
    contents = [_content(path, budget) for path in paths]
    columnar.charge_tables([each for each in contents if each.suffix in columnar.SUFFIXES], budget)
    while contents:
        content = contents.pop(0)  # so that its bytes are freed once it is read
        folder = os.path.dirname(content.path)
        for each in _records(content, budget, encoding, sheet, header):
            if isinstance(each, Record):
                yield Record(each.values, each.where, folder)
            else:
                budget.charge(ROW * (len(content.data) > content.stored), content.path)  # skipping takes time too
                yield each


def _content(path: str, budget: Budget) -> Content:
    if not format_of(path):
        read_bytes(path, 0)  # a missing file is the likelier mistake
        raise PapoError(f"{path} is not in a known format. Save it as one of {', '.join(KNOWN)}.")
    data, name = packed.unpacked(stored := read_bytes(path), path)
    if (suffix := Path(name).suffix.lower()) not in KNOWN:
        raise PapoError(f"{path} holds {name!r}, which is not in a known format: {', '.join(KNOWN)}.")
    if len(data) > len(stored):
        is_text = suffix in (*_JSON, *_SEPARATORS)
        budget.charge(text_weight(data, suffix in _JSON) if is_text else len(data), path)
    return Content(path, suffix, data, len(stored))


def _records(
    content: Content, budget: Budget, encoding: str | None, sheet: str | None, header: Collection[str] | None
) -> Iterable[Record | PapoError]:
    path, suffix = content.path, content.suffix
    if suffix in columnar.SUFFIXES:
        return columnar.columnar_records(content)
    if suffix == ".xlsx":
        return sheet_records(content, sheet, budget)
    text = decoded(content.data, path, encoding)
    if suffix == ".txt" and header is not None and not is_table(text, header):
        return line_records(text, path)
    if suffix in _SEPARATORS:
        return delimited_records(text, path, _SEPARATORS[suffix])
    return json_records(text, path, by_lines=suffix != ".json")
