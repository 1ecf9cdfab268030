"""Hands finished rollouts and replayed states to the parts of `GRPOTrainer` that expect to make their own."""

import copy
import inspect
import math
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Literal

import torch
from rich.console import Console
from torch import Tensor, nn
from trl import GRPOTrainer
from trl.extras.profiling import profiling_decorator
from trl.trainer.utils import print_prompt_completions_sample

from trl_papo.bridge.rebinding import rebound
from trl_papo.bridge.zero import gathered
from trl_papo.data.record import Row
from trl_papo.errors import PapoError
from trl_papo.models.adapters import base_of
from trl_papo.models.scoring.policy import Policy, States
from trl_papo.replacing import replaced
from trl_papo.sampling import Trajectory
from trl_papo.sampling.sampler import inference
from trl_papo.terminal import one_line, printable
from trl_papo.training.batches import MicroBatch
from trl_papo.training.reference import StartingWeights
from trl_papo.training.rewards import RewardFunc, Texts

STEP_TEXTS = "papo_step_texts"  # the column in which TRL carries each step's prediction to `_calculate_rewards`


class GRPOBridge(GRPOTrainer):
    _starting_weights: StartingWeights | None

    def _reward_and_log(
        self, rows: list[Row], trajectory: Trajectory, step_texts: list[list[str]] | None
    ) -> tuple[Tensor, Tensor]:
        """TRL decodes, rewards and logs the final completions. Returns (all rows, rewards), and which rows it keeps.

        One method does all that, and it neither takes rollouts nor returns rewards. So for this call its
        `rollout_func` hands over ours, and the rewards are caught on their way.
        """
        calculate, caught = self._calculate_rewards, []

        def finished(prompts: list[object], _: GRPOTrainer) -> dict[str, object]:
            if prompts != [row["prompt"] for row in rows]:
                raise PapoError("A subclass changed the prompts after they were rolled out; override rollout() for it.")
            unpadded = [
                ids[real].tolist() for ids, real in zip(trajectory.prompt_ids, trajectory.prompt_mask, strict=True)
            ]
            made = {"prompt_ids": unpadded, "completion_ids": trajectory.completion_ids, "logprobs": None}
            return {**made, STEP_TEXTS: step_texts}

        def catching(inputs: list[Row], *args: object) -> Tensor:
            caught.append(calculate([row | added for row, added in zip(rows, inputs, strict=True)], *args))
            return caught[-1]

        # An image column, even an empty one, would send TRL down its path for vision models.
        textual = [{name: cell for name, cell in row.items() if name not in ("image", "images")} for row in rows]
        with replaced(self, rollout_func=finished, _calculate_rewards=catching):
            output = self._generate_and_score_completions(textual)
        return caught[-1].cpu(), output["completion_mask"].any(dim=1)

    def _call_rewards(self, chosen: dict[int, RewardFunc], texts: Texts, log: bool) -> Tensor:
        """TRL's reward calling, for some of the rewards and on this process alone. Threads may call it at once."""
        view = copy.copy(self)
        view.reward_funcs = list(chosen.values())
        view.reward_func_names = [self.reward_func_names[index] for index in chosen]
        view.reward_processing_classes = [self.reward_processing_classes[index] for index in chosen]
        if not log:
            view._log_metric = view._log_completion_extra = lambda *_, **__: None
        # It ends by gathering equal-sized tensors, and processes score different numbers of predictions.
        local = rebound(inspect.unwrap(GRPOTrainer._calculate_rewards), gather=lambda rewards: rewards)
        prompts = [row["prompt"] for row in texts.rows]
        return profiling_decorator(local)(view, texts.rows, prompts, texts.completions, texts.ids)

    def _trls_loss(self, current: Tensor, entropy: Tensor, inputs: MicroBatch) -> Tensor:
        """TRL's loss only passes its `model` on to the method below, so the values go in that argument."""
        loss = super()._compute_loss((current, entropy), inputs)
        if inputs["cycle"].needed is not None:  # TRL has averaged over the skipped states too, which gave 0
            counts = torch.stack([inputs["completion_mask"].sum(), inputs["states"].scored.sum()])
            everything, run = self.accelerator.reduce(counts, "sum").tolist()
            self._metrics["train"]["entropy"][-1] *= everything / run if run else math.nan
        return loss

    def _get_per_token_logps_and_entropies(
        self, model: nn.Module | tuple[Tensor, Tensor], *_: object, **__: object
    ) -> tuple[Tensor | None, Tensor | None, None]:
        if isinstance(model, nn.Module):
            return None, None, None  # TRL asks for old and reference values of clean completions, which nothing uses
        return *model, None

    def _current_log_probs(self, wrapped: nn.Module, inputs: MicroBatch) -> tuple[Tensor, Tensor]:
        """With entropies, which are only logged unless a bonus trains them. DDP's or DeepSpeed's hooks see the pass."""
        entropy: Literal["logged", "trained"] = "trained" if self._entropy_bonus_enabled else "logged"
        with self.accelerator.autocast():
            return wrapped(papo_pass=partial(inputs["policy"].log_probs, inputs["states"], entropy))

    def _frozen_log_probs(self, policy: Policy, reference: bool, states: States) -> Tensor:
        """Under the old policy, which is the model as it is now, or under the reference policy."""
        size = self.args.per_device_train_batch_size if self.model.training else self.args.per_device_eval_batch_size
        with ExitStack() as stack:
            model = self.model
            if reference and self.ref_model is not None:
                model = self.accelerator.unwrap_model(self.ref_model)
            elif reference and self._starting_weights is not None:
                stack.enter_context(self._starting_weights.applied(getattr(model, "_orig_mod", model)))
            stack.enter_context(inference(model))
            stack.enter_context(self.accelerator.autocast())
            return policy.on(base_of(model)).frozen_log_probs(states, size)

    @contextmanager
    def _whole_weights(self) -> Iterator[None]:
        """Of the policy, the reference and any reward models."""
        with ExitStack() as stack:
            for engine in (self.model_wrapped, self.ref_model, *self.reward_funcs):
                stack.enter_context(gathered(engine, self.accelerator))
            yield

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        """Print TRL's table of completions here, since TRL would obey escape codes, and markup in a column's name."""
        with replaced(self, num_completions_to_print=0):
            super().log(logs, start_time)
        if self.log_completions and self.accelerator.is_main_process:
            columns = (_as_text(self._logs[name]) for name in ("prompt", "completion", "rewards", "advantages"))
            step, extra = self.state.global_step, _as_text(self._logs["extra"])
            show = rebound(print_prompt_completions_sample, Console=partial(Console, markup=False, emoji=False))
            show(*columns, step, self.num_completions_to_print, extra=extra)


def _as_text(value: object) -> object:
    if isinstance(value, dict):
        return {one_line(str(key)): _as_text(item) for key, item in value.items()}
    if isinstance(value, list | deque):
        return [_as_text(item) for item in value]
    return value if value is None or isinstance(value, int | float) else printable(str(value))
