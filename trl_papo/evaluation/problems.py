"""Tells which rows are the same problem: they ask the same, with the same pictures and the same references."""

import json
import re
from collections.abc import Iterable, Sequence
from hashlib import sha256

from trl_papo.data.digests import by_content
from trl_papo.data.images import image_key
from trl_papo.tasks import Row, Task
from trl_papo.tasks.base import Reward
from trl_papo.tasks.calling import parameters
from trl_papo.tasks.kinds import COLUMNS, has_cell
from trl_papo.tasks.own_prompts import OwnPrompts

REFERENCES = ("answer", "solution", "reference", "ground_truth", "label", "expected", "target")
_QUOTED = re.compile(r"""(?<=["'])[^"'\n]+(?=["'])""")
_COUNTER = re.compile(r"(sample|generation|rollout|attempt|trial|repeat|seed)?[_ ]?(id|idx|index|number)?", re.I)
# In a file with no prompt, the first of these that a row has says what it asks.
_ASKING = ("question", "problem", "puzzle", "nums", "test", "test_list", "problem_id", "question_id", "task_id", "id")


def digest(value: object) -> str:
    """Return a short digest of anything that a row can hold."""
    return sha256(json.dumps(value, default=image_key).encode()).hexdigest()[:16]


def rows_digest(rows: Iterable[Row]) -> str:
    """Digest a split's rows, whatever their order and wherever their pictures lie."""
    return digest(sorted(digest(sorted(by_content(row).items())) for row in rows))


def read_columns(rewards: Iterable[Reward], sources: Iterable[bytes]) -> set[str]:
    """Name the columns that scoring may read: the rewards' arguments, and what the user's code has in quotes."""
    quoted = {word for source in sources for word in _QUOTED.findall(source.decode(errors="replace"))}
    arguments = {each.name for reward in rewards for each in parameters(reward)}
    return arguments | {word for word in quoted if not _COUNTER.fullmatch(word)}


def problem_keys(task: Task, rows: Sequence[Row], read: set[str]) -> list[str]:
    """Give each row a key that the samples of one problem share.

    Args:
        task: It says what a row asks. A row that does not say so is a problem of its own.
        rows: The rows, with their pictures.
        read: The columns that count besides the usual references. Any other, such as a sample's index, is ignored.
    """
    counted = read.union(REFERENCES, *COLUMNS.values(), ["images", "tools"]) - {"prompt"}
    keeps_all = type(task).__module__.startswith("trl_papo.") and not isinstance(task, OwnPrompts)

    def key(place: int, row: Row) -> str:
        whole = by_content(row)
        if not isinstance(task, OwnPrompts):
            asked = task.problem(row)
        else:
            named = (whole[name] for name in _ASKING if has_cell(whole, name))
            asked = whole.get("prompt") or next(named, ["row", place])
        cells = [each for each in whole.items() if each[1] is not None and (keeps_all or each[0] in counted)]
        return digest([repr(asked), sorted(cells)])

    return [key(place, row) for place, row in enumerate(rows)]
