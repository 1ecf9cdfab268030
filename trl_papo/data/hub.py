"""A data set on the hub."""

import contextlib
import os
from collections.abc import Iterator, Mapping

from trl_papo.data.columns import rename_columns
from trl_papo.data.folders import is_pattern
from trl_papo.data.formats import format_of
from trl_papo.data.record import Record, Row
from trl_papo.errors import PapoError


def is_local(name: str) -> bool:
    """Whether `name` means files here, so that a mistyped path is not sent to the hub."""
    if os.path.exists(name) or is_pattern(name) or format_of(name):
        return True
    return name.lower().endswith((".xls", ".gz")) or name.startswith(("/", ".", "~")) or name.count("/") > 1


def hub_records(name: str, config: str | None, split: str, columns: Mapping[str, str]) -> list[Record]:
    place = f"{name} ({split})"
    records = [Record(row, f"{place}, row {n}") for n, row in enumerate(_load_rows(name, config, split), start=1)]
    return rename_columns(records, columns, place) if columns and records else records


def _load_rows(name: str, config: str | None, split: str) -> list[Row]:
    import datasets  # slow, and may import torch

    try:
        with _offline_if_unreachable():
            return datasets.load_dataset(name, config, split=split).to_list()
    except Exception as error:  # the hub client, its HTTP library and Arrow share no base class
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
        if isinstance(error, ConnectionError):
            cause = "the hub is out of reach or HF_HUB_OFFLINE is set, and no copy is cached"
        raise PapoError(
            f"cannot load the data set {name!r} (split {split!r}): {cause.rstrip('.')}. "
            "Check the name, dataset_config and the connection, or set dataset_name to a local file."
        ) from error


@contextlib.contextmanager
def _offline_if_unreachable() -> Iterator[None]:
    """Go straight to the cache when the hub does not answer. Its client would first retry, at length and aloud."""
    import datasets
    from huggingface_hub import constants, get_session

    before = constants.HF_HUB_OFFLINE, datasets.config.HF_HUB_OFFLINE
    if not any(before):
        try:
            get_session().head(constants.ENDPOINT, timeout=10, follow_redirects=False)
        except Exception:  # which errors it raises depends on the client's HTTP library
            constants.HF_HUB_OFFLINE = datasets.config.HF_HUB_OFFLINE = True
    try:
        yield
    finally:
        constants.HF_HUB_OFFLINE, datasets.config.HF_HUB_OFFLINE = before
