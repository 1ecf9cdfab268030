"""Where a run's records lie, and how each file is written and read. docs/runs.md gives the format."""

import gzip
import json
import math
import re
import zlib
from pathlib import Path
from typing import Any

from trl_papo.disk import write_atomically
from trl_papo.errors import PapoError

FORMAT_VERSION = 1
DRAFTS_VERSION = 2  # of a sample with tokens that were replaced, which a reader of version 1 would show as masks
RECORDS = "records"
RUN_FILE = "run.json"
LOG_FILE = "log.jsonl"
CONFIG_FILE = "config.yaml"

JsonObject = dict[str, Any]


def finite(value: object) -> float | None:
    """The value as a float, or None where it is missing, not a number, infinite or NaN."""
    if not hasattr(value, "__float__"):  # `isinstance` with a protocol is too slow for a long log
        return None
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def to_json(value: object) -> bytes:
    """Strict JSON. A dataclass becomes an object, without the deep copy that `asdict` makes."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False, default=vars).encode()


def compress(value: object) -> bytes:
    return gzip.compress(to_json(value), compresslevel=4, mtime=0)


def sample_path(folder: Path, step: int) -> Path:
    return folder / f"sample-{step}.json.gz"


def sample_steps(folder: Path) -> list[int]:
    matches = (re.fullmatch(r"sample-(0|[1-9][0-9]*)\.json\.gz", path.name) for path in folder.glob("sample-*"))
    return sorted(int(match[1]) for match in matches if match)


def parse_object(content: bytes, path: Path) -> JsonObject:
    """The JSON object in `content`, which was read from `path`."""
    try:
        value = json.loads(gzip.decompress(content) if path.suffix == ".gz" else content)
    except (ValueError, EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise PapoError(f"{path} is damaged ({error}); move it away to go on without it.") from error
    if not isinstance(value, dict):
        raise PapoError(f"{path} does not hold a JSON object; move it away to go on without it.")
    return value


def parse_versioned(content: bytes, path: Path, newest: int = FORMAT_VERSION) -> JsonObject:
    """Parse a file of ours, and refuse it if its format is later than `newest`."""
    value = parse_object(content, path)
    version = value.get("format_version")
    if not isinstance(version, int):
        raise PapoError(f"{path} has no format_version, so trl-papo did not write it; move it away.")
    if version > newest:
        raise PapoError(
            f"{path} has format_version={version}, and this trl-papo reads up to {newest}; upgrade trl-papo."
        )
    return value


def write_log(path: Path, lines: list[JsonObject]) -> None:
    write_atomically(path, b"".join(to_json(line) + b"\n" for line in [{"format_version": FORMAT_VERSION}, *lines]))


def read_log(path: Path) -> list[JsonObject]:
    """The log's whole lines. A kill or a full disk can tear one, and that one is left out."""
    header, *rows = path.read_bytes().split(b"\n")
    parse_versioned(header, path)
    lines = []
    for row in rows:
        try:
            line = json.loads(row)
        except ValueError:
            continue
        if isinstance(line, dict) and isinstance(line.get("step"), int) and isinstance(line.get("metrics"), dict):
            lines.append(line)
    return lines
