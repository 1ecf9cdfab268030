"""Records from users' own files, the hub and downloads. docs/files.md lists what is tolerated and what is refused."""

from trl_papo.data.columns import find_column
from trl_papo.data.numbers import parse_number
from trl_papo.data.reader import read_rows
from trl_papo.data.record import Record
from trl_papo.data.text import read_text

__all__ = ["Record", "find_column", "parse_number", "read_rows", "read_text"]
