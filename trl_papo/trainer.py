"""`GRPOTrainer` with diffusion rollouts, and its loss taken on replayed states."""

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

from peft import PeftModel
from torch import Tensor
from trl import GRPOTrainer
from trl.trainer import grpo_trainer
from trl.trainer.utils import use_adapter

from trl_papo.config import PAPOConfig, as_papo_config
from trl_papo.models.adapters import base_of
from trl_papo.models.policy import Policy, States
from trl_papo.rollout import DiffusionRolloutMixin, find_rollout_mixin
from trl_papo.sampling import Sampler, SamplingConfig
from trl_papo.sampling.sampler import inference
from trl_papo.training import card, setup
from trl_papo.training.checkpoints import SafeCheckpoints
from trl_papo.training.cycle import Cycle, CycleBuilder
from trl_papo.training.guards import FiniteUpdates, ZeroAdvantageWatch
from trl_papo.training.order import EpochRepeatSampler, seeded_generator
from trl_papo.training.plan import model_name, plan_run, refuse_arguments, resolve_rewards
from trl_papo.training.precision import adapter_unrounded
from trl_papo.training.processes import failing_together, gathered
from trl_papo.training.recording import Recording, Timer, print_completions
from trl_papo.training.resume import CycleCheckpoints
from trl_papo.training.rewards import RewardScorer


class PAPOTrainer(DiffusionRolloutMixin, CycleCheckpoints, SafeCheckpoints, GRPOTrainer):
    """Process Aligned Policy Optimization for diffusion language models. It takes `GRPOTrainer`'s arguments.

    TRL's loop, reward calling, loss and logging are used as they are. What differs:

    - Completions are denoised, and the trajectory is kept.
    - Each of the `num_iterations` updates on a batch sees a masked state of every rollout, not its clean completion.
    - That state's advantage includes the reward of what the model predicted there.
    """

    _tag_names = ["trl", "papo", "trl-papo"]
    _name = "PAPO"
    _paper = card.PAPER

    def __init__(
        self,
        model: Any,
        reward_funcs: Any = None,
        args: Any = None,
        train_dataset: Any = None,
        eval_dataset: Any = None,
        processing_class: Any = None,
        reward_processing_classes: Any = None,
        callbacks: Any = None,
        optimizers: Any = (None, None),
        quantization_config: Any = None,
        peft_config: Any = None,
        tools: Any = None,
        rollout_func: Any = None,
        environment_factory: Any = None,
    ) -> None:
        args = as_papo_config(args or PAPOConfig(f"{model_name(model)}-PAPO"))
        refuse_arguments(tools=tools, rollout_func=rollout_func, environment_factory=environment_factory)
        if args.rollout_mixin is not None and not isinstance(self, mixin := find_rollout_mixin(args.rollout_mixin)):
            self.__class__ = type(type(self).__name__, (mixin, type(self)), {})
        reward_funcs = resolve_rewards(reward_funcs)
        plan = plan_run(model, reward_funcs, args, processing_class, train_dataset, eval_dataset)
        loaded, peft_config = setup.prepare_model(model, plan, args, quantization_config, peft_config)

        # TRL would load both models by name: with hub code, and the reference without any change made in memory.
        sources = [lambda: loaded] * isinstance(model, str) + [lambda: setup.reference_copy(loaded, args)]
        with (
            patch.object(grpo_trainer, "create_model_from_path", lambda *_, **__: sources.pop(0)()),
            adapter_unrounded(loaded),
            setup.hidden_from_trl(loaded, args),
        ):
            super().__init__(
                model if isinstance(model, str) else loaded,
                reward_funcs,
                args,
                train_dataset,
                eval_dataset,
                plan.tokenizer,
                reward_processing_classes,
                list(callbacks or []),
                optimizers,
                quantization_config,
                peft_config,
            )
        setup.check_models(self.model, self.accelerator, args)
        setup.finish_models(self.model, self.ref_model, self.accelerator, args, plan)
        self._sampler = Sampler(self.model, SamplingConfig.shared_with(args, block_length=plan.sampling.block_length))
        self.eos_token_ids = list(self._sampler.special.stops)
        self._data_digest = plan.data_digest
        self._scorer = RewardScorer(
            self._call_rewards, self.reward_funcs, self.reward_func_names, self.processing_class, args
        )
        self._cycle: Cycle | None = None
        self._evaluated_batches = 0
        self._timer, self._finite, self._watch = Timer(), FiniteUpdates(self), ZeroAdvantageWatch()
        self._recording = Recording(args, self.model)
        for callback in (self._timer, self._finite, self._recording):
            self.add_callback(callback)

    def _get_train_sampler(self, dataset: Any = None) -> EpochRepeatSampler:
        rows_a_step = self.args.generation_batch_size
        return EpochRepeatSampler(super()._get_train_sampler(dataset), self.args, lambda: self._step * rows_a_step)

    def _prepare_inputs(self, generation_batch: Any) -> dict[str, Any]:
        """The next micro-batch. TRL's own version trims completions, and a replay must see the whole canvas."""
        if not self.model.training:
            self._evaluated_batches += 1
            key = ("eval", self.state.global_step, self._evaluated_batches)
            return self._run_cycle(generation_batch, key).micro_batch(0, len(generation_batch))
        cycles, index = divmod(self._step, self.args.steps_per_generation * self.num_iterations)
        if index == 0 or self._cycle is None:
            self._cycle = None  # its memory is free for the rollouts
            self._cycle = self._run_cycle(generation_batch, ("train", self.state.global_step, cycles))
        return self._cycle.micro_batch(index, len(generation_batch) // self.args.steps_per_generation)

    def _run_cycle(self, inputs: list[dict[str, Any]], key: tuple) -> Cycle:
        """Roll out and score one generation batch. All its randomness follows from the seed and `key`."""
        mode, seed = key[0], (self.args.seed, *key)
        self._rollout_generator = seeded_generator(
            *seed, self.accelerator.process_index, device=self.accelerator.device
        )
        with ExitStack() as stack:
            for engine in (self.model_wrapped, self.ref_model, *self.reward_funcs):
                stack.enter_context(gathered(engine, self.accelerator))
            output = self._generate_and_score_completions(inputs)  # TRL's rewards and logging of final completions
            builder = CycleBuilder(self, inputs, output["completion_mask"].any(dim=1), mode == "train", seed)
            cycle = builder.build()
        for name, value in builder.metrics.items():
            self._metrics[mode][name].append(value)
        if mode == "train":
            self._watch.see(builder.any_advantage, self.accelerator.is_main_process)
            self._recording.sample(self.state.global_step, builder)
        return cycle

    def _calculate_rewards(self, inputs: Any, prompts: Any, completions: Any, completion_ids_list: Any) -> Tensor:
        with self._timer.of("rewards"), failing_together(self.accelerator):
            rewards = self._scorer.outcomes(inputs, completions, completion_ids_list, self._trajectory)
        self._outcomes = self.accelerator.gather(rewards)
        return self._outcomes

    def _call_rewards(self, chosen: dict[int, Any], rows: list, completions: list, ids: list, log: bool) -> Tensor:
        """TRL's reward calling, for some of the rewards and on this process alone."""
        view = copy.copy(self)
        view.reward_funcs = list(chosen.values())
        view.reward_func_names = [self.reward_func_names[index] for index in chosen]
        view.reward_processing_classes = [self.reward_processing_classes[index] for index in chosen]
        if not log:
            view._log_metric = view._log_completion_extra = lambda *_, **__: None
        return GRPOTrainer._calculate_rewards(view, rows, [row["prompt"] for row in rows], completions, ids)

    def _accuracy(self, rows: list[dict[str, Any]], completion_ids: list[list[int]]) -> Tensor | None:
        """Right or wrong, where a task says so. Otherwise SAPO measures accuracy by the total reward."""
        return None

    @contextmanager
    def _frozen_policy(self, reference: bool) -> Iterator[Policy]:
        """The old policy, which is the model as it is now, or the reference policy."""
        with ExitStack() as stack:
            model = self.model
            if reference and self.ref_model is not None:
                model = self.accelerator.unwrap_model(self.ref_model)
            elif reference and isinstance(model, PeftModel):
                stack.enter_context(use_adapter(model, "ref" if "ref" in model.peft_config else None))
            stack.enter_context(inference(model))
            stack.enter_context(self.accelerator.autocast())
            yield self._sampler.policy.on(base_of(model))

    def _compute_loss(self, model: Any, inputs: dict[str, Any]) -> Tensor:
        self._states: States | None = inputs["states"]
        try:
            loss = super()._compute_loss(model, inputs)
        finally:
            self._states = None
        if self.model.training:
            self._finite.see(loss)
        return loss

    def _get_per_token_logps_and_entropies(self, model: Any, *_: Any, **__: Any) -> tuple[Any, Any, None]:
        """Scores the states of the micro-batch in hand, in place of the clean sequence that TRL passes."""
        if (states := getattr(self, "_states", None)) is None:
            return None, None, None  # TRL asks for old and reference values of clean completions, which nothing uses
        # The entropy is only logged, unless a bonus makes it part of the loss.
        scored = partial(self._sampler.policy.log_probs, states, "trained" if self._entropy_bonus_enabled else "logged")
        with self.accelerator.autocast():
            log_probs, entropies = model(papo_pass=scored)
        return log_probs, entropies, None

    def evaluate(self, *args: Any, **kwargs: Any) -> dict[str, float]:
        self._evaluated_batches = 0
        with patch.object(self, "_sampler", self._sampler):  # the cycle in hand keeps its own sampling settings
            return super().evaluate(*args, **kwargs)

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        if self.model.training:
            logs.update(self._timer.take())
        with patch.object(grpo_trainer, "print_prompt_completions_sample", print_completions):
            super().log(logs, start_time)

    def create_model_card(self, *args: Any, **kwargs: Any) -> None:
        super().create_model_card(*args, **kwargs)
        if self.is_world_process_zero():
            card.replace_quick_start(self.args.output_dir)
