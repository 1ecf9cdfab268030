"""The memory that packed files may come to, whatever their format.

A file's weight is an estimate of the bytes that its rows take in Python. It is charged before the rows are built.
"""

import re
from dataclasses import dataclass

from trl_papo.errors import PapoError

FREE_WEIGHT, WEIGHT_PER_BYTE = 1 << 30, 200  # past the first, files may weigh the second for each byte on disk
ROW, VALUE = 400, 48  # the weight of a row or a mapping, and of a value, without their text


@dataclass
class Budget:
    """One allowance for all the files that are read together, so that many small ones count as one."""

    stored: int  # the files' bytes on disk
    spent: int = 0

    @property
    def left(self) -> int:
        return max(FREE_WEIGHT, WEIGHT_PER_BYTE * self.stored) - self.spent

    def charge(self, weight: int, source: str, advice: str = "") -> None:
        """Take `weight` from the allowance, or refuse the file that does not fit."""
        if weight > self.left:
            raise PapoError(
                f"{source} takes the data past the limit: the rows would fill more than {FREE_WEIGHT >> 20} MB of "
                f"memory and {WEIGHT_PER_BYTE} times their size on disk. "
                + (advice or "If that is right, save them as JSON Lines or CSV with no compression.")
            )
        self.spent += weight


def characters_weight(data: bytes) -> int:
    """Weigh UTF-8 text. Python gives every character of a string as many bytes as its widest needs."""
    if data.isascii():
        return len(data)
    return len(data) * (4 if any(lead in data for lead in range(0xF0, 0xF5)) else 2)


def text_weight(data: bytes, is_json: bool) -> int:
    """Weigh a text file by the marks that could start a row or a value, without parsing it."""
    rows = max(data.count(b"\n"), data.count(b"\r"))
    if is_json:  # an indented line continues a row
        rows = max(rows - data.count(b"\n ") - data.count(b"\n\t"), data.count(b"{"))
    declared = b"".join(re.findall(rb"(?i)sep=(.)", data[:64].replace(b"\0", b"")))
    values = sum(map(data.count, b",:[\n" if is_json else set(b",;|\t" + declared)))
    return characters_weight(data) + ROW * rows + VALUE * values
