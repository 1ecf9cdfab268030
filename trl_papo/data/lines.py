"""A text file with one prompt a line."""

from collections.abc import Collection, Iterator

from trl_papo.data.columns import folded
from trl_papo.data.faults import attempt
from trl_papo.data.layout import find_layout, sample_rows
from trl_papo.data.record import Record, checked_record
from trl_papo.errors import PapoError


def is_table(text: str, header: Collection[str]) -> bool:
    """Whether the header holds one of these names, or is a row of bare names that every row below it fits."""
    layout = find_layout(text[:100_000], "\t,;|")
    if not (rows := sample_rows(text[:100_000], layout.separator)[layout.titles :]):
        return False
    names = rows[0].filled
    bare = layout.separator == "\t" or all(name.isidentifier() for name in names)
    fits = layout.width > 1 and layout.fit == len(rows)
    return (bare and fits) or not set(map(folded, header)).isdisjoint(map(folded, names))


def line_records(text: str, source: str) -> Iterator[Record | PapoError]:
    for number, line in enumerate(text.split("\n"), start=1):
        if line.strip():
            yield attempt(checked_record, {"prompt": line.rstrip()}, f"{source}, row {number}")
