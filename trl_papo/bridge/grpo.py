"""Runs the parts of `GRPOTrainer` that expect to make their own completions on ours. Only TRL's names are used."""

import copy
import inspect
from collections import deque
from functools import partial

from rich.console import Console
from torch import Tensor
from trl import GRPOTrainer
from trl.extras.profiling import profiling_decorator
from trl.trainer.utils import print_prompt_completions_sample

from trl_papo.bridge.rebinding import rebound
from trl_papo.data.record import Row
from trl_papo.errors import PapoError
from trl_papo.replacing import replaced
from trl_papo.sampling import Trajectory
from trl_papo.terminal import one_line, printable
from trl_papo.training.rewards import RewardFunc, Texts

STEP_TEXTS = "papo_step_texts"  # the column in which TRL carries each step's prediction to `_calculate_rewards`


def reward_and_log(
    trl: GRPOTrainer, rows: list[Row], trajectory: Trajectory, step_texts: list[list[str]] | None
) -> tuple[Tensor, Tensor]:
    """Have TRL decode, reward and log the final completions. Return (all rows, rewards), and which rows it keeps.

    One method does all that, and it neither takes rollouts nor returns rewards. So for this call its `rollout_func`
    hands over ours, and the rewards are caught on their way.
    """
    calculate, caught = trl._calculate_rewards, []

    def finished(prompts: list[object], _: GRPOTrainer) -> dict[str, object]:
        if prompts != [row["prompt"] for row in rows]:
            raise PapoError("A subclass changed the prompts after they were rolled out; override rollout() for it.")
        unpadded = [ids[real].tolist() for ids, real in zip(trajectory.prompt_ids, trajectory.prompt_mask, strict=True)]
        made = {"prompt_ids": unpadded, "completion_ids": trajectory.completion_ids, "logprobs": None}
        return {**made, STEP_TEXTS: step_texts}

    def catching(inputs: list[Row], *args: object) -> Tensor:
        caught.append(calculate([row | added for row, added in zip(rows, inputs, strict=True)], *args))
        return caught[-1]

    # An image column, even an empty one, would send TRL down its path for vision models.
    textual = [{name: cell for name, cell in row.items() if name not in ("image", "images")} for row in rows]
    with replaced(trl, rollout_func=finished, _calculate_rewards=catching):
        output = trl._generate_and_score_completions(textual)
    return caught[-1].cpu(), output["completion_mask"].any(dim=1)


def call_rewards(trl: GRPOTrainer, chosen: dict[int, RewardFunc], texts: Texts, log: bool) -> Tensor:
    """Call some of the rewards as TRL does, on this process alone. Threads may call this at once."""
    view = copy.copy(trl)
    view.reward_funcs = list(chosen.values())
    view.reward_func_names = [trl.reward_func_names[index] for index in chosen]
    view.reward_processing_classes = [trl.reward_processing_classes[index] for index in chosen]
    if not log:
        view._log_metric = view._log_completion_extra = lambda *_, **__: None
    # It ends by gathering equal-sized tensors, and processes score different numbers of predictions.
    local = rebound(inspect.unwrap(GRPOTrainer._calculate_rewards), gather=lambda rewards: rewards)
    prompts = [row["prompt"] for row in texts.rows]
    return profiling_decorator(local)(view, texts.rows, prompts, texts.completions, texts.ids)


def print_completions(logs: dict[str, object], step: int, count: int | None) -> None:
    """Print TRL's table of completions as text. TRL would obey escape codes, and markup in a column's name."""
    columns = (_as_text(logs[name]) for name in ("prompt", "completion", "rewards", "advantages"))
    show = rebound(print_prompt_completions_sample, Console=partial(Console, markup=False, emoji=False))
    show(*columns, step, count, extra=_as_text(logs["extra"]))


def _as_text(value: object) -> object:
    if isinstance(value, dict):
        return {one_line(str(key)): _as_text(item) for key, item in value.items()}
    if isinstance(value, list | deque):
        return [_as_text(item) for item in value]
    return value if value is None or isinstance(value, int | float) else printable(str(value))
