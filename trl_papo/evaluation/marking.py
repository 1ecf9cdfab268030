"""Grades and rewards completions, in the same way for `eval` and for `score`. Nothing here imports torch."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from trl_papo.data.chats import Messages
from trl_papo.evaluation.problems import digest, read_columns
from trl_papo.evaluation.rewards import RewardModel
from trl_papo.grading.replies import reply_text
from trl_papo.grading.thoughts import OPENED, as_begun
from trl_papo.runs.results import GRADERS
from trl_papo.tasks import Row, Task
from trl_papo.tasks.calling import Rewards, reward_name
from trl_papo.tasks.carrying import for_rewards

PROTOCOLS = ("paper", "verified")
_BATCH_ROWS = 1024  # within the graders' caches, so the rewards reuse each verdict


@dataclass(frozen=True)
class Sample:
    """One completion of one problem."""

    row: Row
    problem: str  # the key that the problem's other samples have too
    completion: str
    opened: bool  # whether the prompt has opened a thought
    rollout: Row = field(default_factory=dict)  # its ids and predictions, for the rewards that ask for them

    @property
    def graded_text(self) -> str:
        return as_begun(self.completion, self.opened)


@dataclass(frozen=True)
class Marks:
    """Each list has one score for each sample."""

    grades: dict[str, list[float]]  # by protocol; none without a task
    rewards: dict[str, list[float | None]]  # by name
    totals: list[float]  # none without rewards


@dataclass(frozen=True)
class Marker:
    """A task and rewards, with what they are told besides a sample."""

    task: Task
    rewards: Rewards
    sources: Sequence[bytes]  # the user's own code behind both
    prompt: Callable[[Row], str | Messages]  # as the rewards are given it
    state: object = None  # a `TrainerState`

    @property
    def columns(self) -> set[str]:
        """These are the columns that the user's code or a reward may read."""
        return read_columns(self.rewards.functions, self.sources)

    @property
    def is_slow(self) -> bool:
        """Tell whether marking a completion runs its code or a reward model."""
        tasks = [self.task, *(getattr(reward, "__self__", None) for reward in self.rewards.functions)]
        has_model = any(isinstance(reward, RewardModel) for reward in self.rewards.functions)
        return has_model or any(isinstance(task, Task) and task.slow_rewards for task in tasks)

    def digest(self) -> str:
        """Digest all that decides a completion's marks. No path counts."""
        functions = self.rewards.functions
        names = [_model_digest(each.name) if isinstance(each, RewardModel) else reward_name(each) for each in functions]
        weights = list(map(float, self.rewards.weights or [1] * len(functions)))
        return digest([GRADERS, type(self.task).__qualname__, self.task.name, names, weights, list(self.sources)])

    def marks(self, samples: Sequence[Sample]) -> Marks:
        """Grade each sample under both protocols, and score it by each reward."""
        grades, scores = [], defaultdict[str, list[float | None]](list)
        for start in range(0, len(samples), _BATCH_ROWS):
            batch = samples[start : start + _BATCH_ROWS]
            grades += self.task.grade([each.row for each in batch], [each.graded_text for each in batch])
            if self.rewards.functions:
                texts = [reply_text(each.completion) for each in batch]  # training never sees a stop token
                for name, values in self.rewards.scores(list(map(self._given, batch)), texts, self.state).items():
                    scores[name] += values
        by_protocol = {name: [getattr(grade, name) for grade in grades] for name in PROTOCOLS if grades}
        return Marks(by_protocol, dict(scores), self.rewards.totals(scores))

    def _given(self, sample: Sample) -> Row:
        return for_rewards(self.task, sample.row, self.prompt(sample.row)) | sample.rollout | {OPENED: sample.opened}


def _model_digest(name: str) -> str:
    """A local reward model is known by its files, and one on the hub by its id."""
    digests = []
    for path in sorted(Path(name).glob("*")):
        if path.suffix in (".json", ".jinja", ".safetensors", ".bin"):
            with path.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return digest(digests or name)
