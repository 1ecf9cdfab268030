"""Measures how alike a cycle's replies are, across different prompts and within one prompt's group."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean

from accelerate.utils import gather_object

from trl_papo.runs.records import ACROSS_PROMPTS, WITHIN_PROMPTS
from trl_papo.runs.storage import JsonObject
from trl_papo.training.processes import Processes

_REPLIES_A_GROUP = 4


def similarity(first: Sequence[int], second: Sequence[int]) -> float:
    """Return the share of their runs of three tokens that two replies have in common, from 0 to 1."""
    one, other = (Counter(zip((-1, -1, *ids), (-1, *ids), ids, strict=False)) for ids in (first, second))
    return 2 * (one & other).total() / (len(first) + len(second)) if first or second else 1.0


@dataclass(frozen=True)
class _Group:
    prompt: str  # a digest
    replies: list[list[int]]


class ReplySimilarity:
    """Compares each group with the one before it. Where a cycle has one group, that is the previous cycle's."""

    def __init__(self, group_size: int, processes: Processes) -> None:
        self._group_size, self._processes = group_size, processes
        self._last: _Group | None = None

    def metrics(self, prompts: Sequence[Sequence[int]], replies: Sequence[list[int]]) -> dict[str, float]:
        """Return the figures to log, or none where no prompts differ. Every process calls this with its own rows."""
        rows = [(hashlib.sha256(str(ids).encode()).hexdigest(), own) for ids, own in zip(prompts, replies, strict=True)]
        rows = gather_object(rows) if self._processes.count > 1 else rows
        firsts, size = range(0, len(rows), self._group_size), min(self._group_size, _REPLIES_A_GROUP)
        groups = [_Group(rows[first][0], [reply for _, reply in rows[first : first + size]]) for first in firsts]
        before, self._last = self._last or groups[-1], groups[0] if len(groups) == 1 else None
        pairs = [(one, other) for one, other in pairwise([before, *groups]) if one.prompt != other.prompt]
        across = [similarity(*two) for one, other in pairs for two in zip(one.replies, other.replies, strict=False)]
        within = [similarity(*two) for _, group in pairs for two in pairwise(group.replies)]
        return {ACROSS_PROMPTS: fmean(across), WITHIN_PROMPTS: fmean(within)} if within else {}

    def save(self) -> JsonObject:
        """Return what a checkpoint's manifest must hold for a resumed run to log the same figures."""
        return {"last_group": vars(self._last)} if self._last else {}

    def load(self, manifest: JsonObject) -> None:
        """Take up what `save` returned."""
        self._last = _Group(**manifest["last_group"]) if "last_group" in manifest else None
