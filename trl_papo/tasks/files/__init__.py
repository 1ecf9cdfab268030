"""Reads users' own files, as people really save them. docs/files.md lists what is tolerated and what is refused."""

from trl_papo.tasks.files.columns import find_column
from trl_papo.tasks.files.numbers import parse_number
from trl_papo.tasks.files.reader import read_rows
from trl_papo.tasks.files.record import Record
from trl_papo.tasks.files.text import read_text

__all__ = ["Record", "find_column", "parse_number", "read_rows", "read_text"]
