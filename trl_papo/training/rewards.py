"""Scores completions and predictions, and says what went wrong when a reward fails."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import torch
from datasets import Dataset
from torch import Tensor, nn
from transformers import PreTrainedTokenizerBase
from trl import GRPOConfig
from trl.trainer.utils import get_callable_name, get_config_model_id

from trl_papo.data.images import IMAGE_COLUMNS
from trl_papo.data.record import Row
from trl_papo.dotted import users_line
from trl_papo.errors import PapoError, did_you_mean
from trl_papo.grading.thoughts import OPENED, closes_thought
from trl_papo.models.prompts import Prompt
from trl_papo.sampling import Trajectory
from trl_papo.tasks.calling import as_replies
from trl_papo.tasks.carrying import CARRIED
from trl_papo.tasks.mixture import Mixture
from trl_papo.tasks.options import TaskOptions
from trl_papo.tasks.trl_rewards import TRLReward
from trl_papo.terminal import printable
from trl_papo.training.transcriber import Transcriber

RewardFunc = Callable[..., object] | str  # a function, or a reward model and, until it is loaded, its name

_QUOTED_CHARACTERS = 500


@dataclass(frozen=True)
class Outcomes:
    """The rewards of a cycle's final completions."""

    rewards: Tensor  # (all rows, rewards), on the CPU; NaN where a reward returned None
    kept: Tensor  # (rows,): false where a rollout is left out of the loss
    outcome_only: Sequence[int] = ()  # the rewards that score no prediction

    def by_group(self, size: int) -> Tensor:
        """For each row, its whole group's rewards: (all rows, G, rewards)."""
        return self.rewards.unflatten(0, (-1, size)).repeat_interleave(size, dim=0)

    def as_predictions(self) -> Tensor:
        """What the same texts would earn as predictions."""
        return self.rewards.index_fill(1, torch.tensor(self.outcome_only, dtype=torch.long), torch.nan)


def reads_trajectory(reward: RewardFunc) -> bool:
    """A reward asks for each step's prediction by having a parameter named `predictions`."""
    try:
        return not isinstance(reward, str | nn.Module) and "predictions" in inspect.signature(reward).parameters
    except (TypeError, ValueError):
        return False


def reward_sources(rewards: Sequence[RewardFunc]) -> list[str]:
    """Where each comes from: a reward model's folder or hub id, or a function's dotted path."""

    def source(reward: RewardFunc) -> str:
        if isinstance(reward, str | nn.Module):
            return reward if isinstance(reward, str) else get_config_model_id(reward.config)
        if isinstance(reward, TRLReward):
            return f"trl.rewards.{reward.__name__}"
        function = reward.func if isinstance(reward, partial) else reward
        return f"{getattr(function, '__module__', '')}.{getattr(function, '__qualname__', type(function).__name__)}"

    return list(map(source, rewards))


def warn_of_broken_groups(rewards: list[RewardFunc]) -> None:
    """For the rewards that score predictions. Nothing shows from outside whether a user's function compares texts."""
    named = zip(rewards, reward_names(rewards), reward_sources(rewards), strict=True)
    functions = [(name, source) for reward, name, source in named if not isinstance(reward, str | nn.Module)]
    if own := [name for name, source in functions if not source.startswith(("trl_papo.", "trl.rewards."))]:
        warnings.warn(
            f"{own} will also score half-formed predictions, which come in any number and not in whole groups. Name "
            "any that ranks or compares completions in outcome_only_rewards; if none does, set that to an empty "
            "list: `--outcome_only_rewards '[]'`.",
            stacklevel=2,
        )


def check_references(rewards: Sequence[RewardFunc], dataset: object, name: str) -> None:
    """Refuse a row that the built-in rewards cannot score. A task has checked its own, and a stream is not read."""
    if isinstance(dataset, dict):
        for key, each in dataset.items():
            check_references(rewards, each, f"{name}[{key!r}]")
    elif isinstance(dataset, Dataset) and CARRIED not in dataset.column_names:
        columns = [column for column in dataset.column_names if column not in IMAGE_COLUMNS]
        if (mixture := Mixture(TaskOptions(), rewards)).kinds:
            mixture.check_table(dataset.select_columns(columns), name)


def reward_names(rewards: Sequence[RewardFunc]) -> list[str]:
    """As TRL will name them, once it has loaded the reward models."""
    sources = [get_config_model_id(reward.config) if isinstance(reward, nn.Module) else reward for reward in rewards]
    return [source.split("/")[-1] if isinstance(source, str) else get_callable_name(source) for source in sources]


def process_reward_indices(
    rewards: Sequence[RewardFunc], names: Sequence[str], outcome_only: Sequence[str] | None
) -> list[int]:
    """The rewards that also score predictions."""
    for name in outcome_only or ():
        if name not in names:
            raise PapoError(
                f"outcome_only_rewards names {name!r}, which is no reward's name.{did_you_mean(name, names)}"
            )
    return [
        i for i, reward in enumerate(rewards) if names[i] not in (outcome_only or ()) and not reads_trajectory(reward)
    ]


@dataclass(frozen=True)
class Texts:
    """Things to score, each with its data row."""

    rows: list[Row]
    completions: list[Prompt]  # text, or one assistant message
    ids: list[list[int]]
    predictions: list[list[str]] | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, part: slice) -> "Texts":
        return Texts(
            self.rows[part], self.completions[part], self.ids[part], self.predictions and self.predictions[part]
        )

    def quote(self, index: int) -> str:
        completion = self.completions[index]
        text = completion if isinstance(completion, str) else str(completion[-1].get("content"))
        return printable(repr(text[:_QUOTED_CHARACTERS])) + "..." * (len(text) > _QUOTED_CHARACTERS)


# Calls the rewards at these places, as TRL does: (texts, rewards). The flag says whether what they log is kept.
RewardCaller = Callable[[dict[int, RewardFunc], Texts, bool], Tensor]


class RewardScorer:
    """Makes no collective call, so processes may score different numbers of texts."""

    def __init__(
        self,
        call: RewardCaller,
        rewards: list[RewardFunc],
        names: list[str],
        tokenizer: PreTrainedTokenizerBase,
        args: GRPOConfig,
    ) -> None:
        self._call, self._rewards, self._names, self._args = call, rewards, names, args
        self.transcriber, self.reads_steps = Transcriber(tokenizer), any(map(reads_trajectory, rewards))
        self.for_predictions = process_reward_indices(rewards, names, args.outcome_only_rewards)
        self.outcome_only = [index for index in range(len(rewards)) if index not in self.for_predictions]

    def step_texts(self, trajectory: Trajectory) -> list[list[str]] | None:
        """Each rollout's prediction at every step, if a reward asks for them."""
        if not self.reads_steps:
            return None
        return [self.transcriber.texts(trajectory.step_predictions(row)) for row in range(len(trajectory.tokens))]

    def outcomes(self, texts: Texts) -> Tensor:
        """Every reward on the final completions, in one call each: (rows, rewards)."""
        return self._score(range(len(self._rewards)), self._with_thoughts(texts), log=True)

    def predictions(self, rows: list[Row], ids: list[list[int]]) -> Tensor:
        """(n, rewards), with NaN for the rewards that score outcomes only. What the rewards log is dropped."""
        scores = torch.full((len(rows), len(self._rewards)), torch.nan, device=self._args.device)
        if not rows or not self.for_predictions:
            return scores
        texts = Texts(rows, as_replies(self.transcriber.texts(ids), rows[0]["prompt"]), ids)
        models = [index for index in self.for_predictions if isinstance(self._rewards[index], nn.Module)]
        functions = [index for index in self.for_predictions if index not in models]
        workers = self._args.reward_workers
        with ThreadPoolExecutor(workers) as pool:
            # A reward model gets no more rows at once than TRL gives it.
            for indices, size, run in (
                (models, self._args.generation_batch_size // self._args.world_size, map),
                (functions, -(-len(texts) // workers), map if workers == 1 else pool.map),
            ):
                if indices:
                    parts = [texts[start : start + size] for start in range(0, len(texts), size)]
                    scores[:, indices] = torch.cat(list(run(partial(self._score, indices, log=False), parts)))
        return scores

    def _with_thoughts(self, texts: Texts) -> Texts:
        """Mend what TRL's decoding hides of a thought.

        It drops tags that are special tokens. With a response template it takes the thought out of the content, and
        that content then no longer starts inside the thought.
        """
        if not self.transcriber.has_special_tags and OPENED not in texts.rows[0]:
            return texts
        rows, completions = [], []
        for row, completion, ids in zip(texts.rows, texts.completions, texts.ids, strict=True):
            whole, bare = self.transcriber.text(ids), self.transcriber.bare_text(ids)
            if completion == as_replies([bare], row["prompt"])[0]:
                (completion,) = as_replies([whole], row["prompt"])
            elif OPENED in row and closes_thought(whole):
                row = row | {OPENED: False}
            rows.append(row)
            completions.append(completion)
        return replace(texts, rows=rows, completions=completions)

    def _try(self, indices: Sequence[int], texts: Texts, log: bool) -> Tensor:
        chosen = {index: self._rewards[index] for index in indices}
        for index, reward in chosen.items():
            if texts.predictions is not None and callable(reward) and reads_trajectory(reward):
                chosen[index] = partial(reward, predictions=texts.predictions)
        return self._call(chosen, texts, log)

    def _score(self, indices: Sequence[int], texts: Texts, log: bool) -> Tensor:
        kind = "completion" if log else "half-formed prediction"
        try:
            scores = self._try(indices, texts, log)
        except Exception as error:
            culprits = [index for index in indices if self._fails(index, texts)][:1] or list(indices)
            while len(texts) > 1:  # halve down to the text at fault
                halves = (texts[: len(texts) // 2], texts[len(texts) // 2 :])
                if (failing := next((half for half in halves if self._fails(culprits[0], half)), None)) is None:
                    break
                texts = failing
            names = " or ".join(repr(self._names[index]) for index in culprits)
            where = f"the {kind}" if len(texts) == 1 else f"{len(texts)} texts, the first being the {kind}"
            raise PapoError(
                f"The reward {names} failed on {where} {texts.quote(0)}: {type(error).__name__}: {error}"
                + users_line(error, self._rewards[culprits[0]])
            ) from error
        if len(infinite := scores.isinf().nonzero()):
            row, column = infinite[0].tolist()
            raise PapoError(
                f"The reward {self._names[indices[column]]!r} returned {scores[row, column].item()} for the {kind} "
                f"{texts.quote(row)}. Return a finite number, or None where the reward does not apply."
            )
        return scores

    def _fails(self, index: int, texts: Texts) -> bool:
        try:
            self._try([index], texts, log=False)
        except Exception:
            return True
        return False
