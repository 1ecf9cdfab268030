"""Calls rewards as TRL does, where there is no trainer: in a dry run, in `eval` and in `score`."""

import asyncio
import inspect
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

from trl_papo.data.chats import Messages
from trl_papo.data.columns import find_column
from trl_papo.data.record import Row
from trl_papo.dotted import users_line
from trl_papo.errors import PapoError
from trl_papo.tasks.base import Reward
from trl_papo.tasks.carrying import CARRIED

_ALWAYS_GIVEN = ("completions", "trainer_state", "log_extra", "log_metric")
FROM_ROLLOUTS = ("completion_ids", "predictions")  # what a model's run adds to a row


def reward_name(reward: object) -> str:
    while isinstance(reward, partial):
        reward = reward.func
    return getattr(reward, "__name__", type(reward).__name__)


def parameters(reward: Callable[..., object]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(reward).parameters.values())
    except (TypeError, ValueError):
        return []


def as_replies(texts: Sequence[str], prompt: str | Messages) -> list[str | Messages]:
    """As a reward is given completions: text after a plain prompt, and one message after a chat."""
    return [text if isinstance(prompt, str) else [{"role": "assistant", "content": text}] for text in texts]


def check_columns(
    reward: Callable[..., object], columns: Collection[str], added: Collection[str] = FROM_ROLLOUTS
) -> None:
    """Refuse a reward that asks for a column which the data does not have."""
    of_a_task, columns = CARRIED in columns, [name for name in columns if name != CARRIED]
    given = {*_ALWAYS_GIVEN, *added, *("prompts" if name == "prompt" else name for name in columns)}
    for each in parameters(reward):
        if each.name in given or each.default is not each.empty or each.kind in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            continue
        wanted = "prompt" if each.name == "prompts" else each.name
        yours = find_column((name for name in columns if name != wanted), wanted) or "yours"
        way_out = f"Name the column with `--dataset_columns '{yours}={wanted}'`."
        if of_a_task and wanted not in FROM_ROLLOUTS:
            way_out += " If a task reads the data, its read_row must keep that column too, or task must be unset."
        if each.name in ("prompt", "completion"):
            way_out = f"Call the argument {each.name}s: a reward gets lists."
        raise PapoError(
            f"The reward {reward_name(reward)!r} takes the argument {each.name!r}, and the data's columns are "
            f"{', '.join(map(repr, columns))}. {way_out}"
        )


def call_reward(reward: Reward, rows: Sequence[Row], texts: Sequence[str], state: object = None) -> list[float | None]:
    """A score for each row and its text; None where the reward does not apply. `state` is a `TrainerState`."""
    name = reward_name(reward)
    columns = {key: [row.get(key) for row in rows] for key in dict.fromkeys(key for row in rows for key in row)}
    columns.pop("completion", None)
    check_columns(reward, columns, added=())
    prompts = columns.pop("prompt", None) or [""] * len(rows)
    given: Row = {"prompts": prompts, "completions": as_replies(texts, prompts[0] or "")}
    given |= {"trainer_state": state or SimpleNamespace(global_step=0, max_steps=1, epoch=0.0)}
    given |= dict.fromkeys(("log_extra", "log_metric"), lambda *_, **__: None)
    try:
        returned = reward(**columns | given)
        returned = asyncio.run(returned) if inspect.iscoroutine(returned) else returned
        scores = [None if score is None or math.isnan(score) else float(score) for score in returned]
    except PapoError:
        raise
    except Exception as error:
        raise PapoError(
            f"The reward {name!r} failed on the texts {list(texts[:2])!r:.200}{' and more' * (len(texts) > 2)}: "
            f"{type(error).__name__}: {error}{users_line(error, reward)}"
        ) from error
    if len(scores) != len(rows) or any(math.isinf(score or 0) for score in scores):
        raise PapoError(
            f"The reward {name!r} gave {scores!r:.80} for {len(rows)} texts; give each a finite number or None."
        )
    return scores


@dataclass(frozen=True)
class Rewards:
    functions: Sequence[Reward]
    weights: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.weights is not None and len(self.weights) != len(self.functions):
            raise PapoError(f"reward_weights has {len(self.weights)} entries for {len(self.functions)} rewards.")

    @property
    def read_predictions(self) -> bool:
        return any(each.name == "predictions" for reward in self.functions for each in parameters(reward))

    def scores(self, rows: Sequence[Row], texts: Sequence[str], state: object = None) -> dict[str, list[float | None]]:
        """By name. A name that repeats is numbered."""
        scores: dict[str, list[float | None]] = {}
        for place, reward in enumerate(self.functions, start=1):
            name = reward_name(reward)
            scores[f"{name} ({place})" if name in scores else name] = call_reward(reward, rows, texts, state)
        return scores

    def totals(self, scores: dict[str, list[float | None]]) -> list[float]:
        """Weighted sums. As in training, a reward that does not apply adds nothing."""
        weights = self.weights or [1.0] * len(self.functions)
        rows = zip(*scores.values(), strict=True)
        return [math.fsum(weight * (score or 0) for weight, score in zip(weights, row, strict=True)) for row in rows]
