"""The files that a folder or a pattern stands for. `datasets` says which of a folder's files make which split."""

import contextlib
import glob
import json
import os
import re
from pathlib import Path

from trl_papo.data.formats import KNOWN, format_of
from trl_papo.errors import PapoError

_ABOUT = re.compile(r"(readme|licen[cs]e|requirements)\b|~\$", re.IGNORECASE)  # the last is Excel's lock file


def is_pattern(name: str) -> bool:
    return not os.path.exists(name) and bool(re.search(r"[*?]|\[.+\]", name))


def files_by_split(name: str, config: str | None = None) -> dict[str, list[str]]:
    """In order. A file, a pattern and a folder with no named splits are one split."""
    if is_pattern(name):
        splits = {"train": sorted(filter(os.path.isfile, glob.glob(name, recursive=True)))}
    elif os.path.isdir(name):
        splits = _folder_splits(Path(name), config)
    else:
        return {"train": [name]}
    if not (splits := {split: kept for split, files in splits.items() if (kept := _data_files(files))}):
        raise PapoError(f"{name} stands for no data file. The formats are {', '.join(KNOWN)}.")
    return splits


def files_of(name: str, config: str | None, split: str | None) -> list[str]:
    """A source with one split gives it, whatever is asked for."""
    splits = files_by_split(name, config)
    if len(splits) == 1:
        return next(iter(splits.values()))
    if split not in splits:
        wanted = "name the files of one" if split is None else f"none is called {split!r}"
        raise PapoError(f"{name} has the splits {', '.join(splits)}: {wanted}.")
    return splits[split]


def _data_files(files: list[str]) -> list[str]:
    known = [file for file in files if format_of(file) and not _ABOUT.match(os.path.basename(file))]
    kept = [file for file in known if format_of(file) != ".txt"] or known  # beside tables, text files are notes
    seen: dict[str, str] = {}
    for file in kept:
        if (twin := seen.setdefault(file[: file.lower().rindex(format_of(file))], file)) != file:
            raise PapoError(f"{twin} and {file} look like two copies of the same rows; name one of them.")
    return kept


def _folder_splits(folder: Path, config: str | None) -> dict[str, list[str]]:
    try:
        if (index := folder / "dataset_dict.json").is_file():
            return {split: _saved_files(folder / split) for split in json.loads(index.read_bytes())["splits"]}
        if (folder / "state.json").is_file() and (folder / "dataset_info.json").is_file():
            return {"train": _saved_files(folder)}
        return _named_splits(folder, config)
    except FileNotFoundError as error:
        raise PapoError(f"{folder} stands for no data file ({error}).") from None
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise PapoError(f"{folder} cannot be read as a data set ({error}); name its files.") from None


def _saved_files(folder: Path) -> list[str]:
    """Those that `save_to_disk` listed, and not the caches that `map` leaves beside them."""
    return [str(folder / each["filename"]) for each in json.loads((folder / "state.json").read_bytes())["_data_files"]]


def _named_splits(folder: Path, config: str | None) -> dict[str, list[str]]:
    from datasets import load_dataset_builder  # slow, and may import torch
    from datasets.data_files import get_data_patterns

    card = folder / "README.md"
    if card.is_file() and re.search(rb"^configs:", card.read_bytes(), re.MULTILINE):
        found = load_dataset_builder(str(folder), config).config.data_files
    else:
        base = glob.escape(str(folder.absolute()))
        found = {split: _matches(each, base) for split, each in get_data_patterns(base).items()}
    return {str(split): list(dict.fromkeys(files)) for split, files in found.items()}


def _matches(patterns: list[str], base: str) -> list[str]:
    """Resolve patterns as `DataFilesList` does, without the thread that it starts for each file."""
    from datasets.data_files import resolve_pattern

    files = []
    for pattern in patterns:
        with contextlib.suppress(FileNotFoundError):
            files += resolve_pattern(pattern, base)
    return files
