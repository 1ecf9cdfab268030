"""`GRPOTrainer` with diffusion rollouts, and its loss taken on replayed states. `_run_cycle` is the heart of it."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import torch
from datasets import Dataset, IterableDataset
from peft import PeftConfig
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR
from transformers import BitsAndBytesConfig, GenerationConfig, PreTrainedTokenizerBase, TrainerCallback
from transformers.trainer_utils import EvalLoopOutput
from trl import GRPOConfig, GRPOTrainer

from trl_papo.algorithms.advantages import weighted_total
from trl_papo.bridge import setup
from trl_papo.bridge.callbacks import let_denoise, sampling_for
from trl_papo.bridge.evaluating import GroupLoader, exact_metrics, mean_reward
from trl_papo.bridge.frozen import FrozenPolicies
from trl_papo.bridge.grpo import STEP_TEXTS, call_rewards, print_completions, reward_and_log
from trl_papo.bridge.order import EpochRepeatSampler
from trl_papo.bridge.passes import Passes
from trl_papo.bridge.resuming import CycleFiles, Epoch, cycle_layout
from trl_papo.bridge.run_trainer import RunTrainer
from trl_papo.bridge.zero import free_passes, gathered
from trl_papo.config import PAPOConfig, as_papo_config, cycle_plan, needs_old_log_probs, needs_reference
from trl_papo.data.images import with_text_prompt
from trl_papo.data.record import Row
from trl_papo.errors import PapoError
from trl_papo.models import family_of
from trl_papo.models.adapters import Model
from trl_papo.models.prompts import Prompt
from trl_papo.models.scoring.policy import has_dropout
from trl_papo.preflight import Data, model_name, plan_run, refuse_arguments, resolve_rewards
from trl_papo.replacing import replaced
from trl_papo.report.alerting import Alerting
from trl_papo.report.recording import Recording, ShownCycle, origin_of
from trl_papo.rollout import DiffusionRolloutMixin, find_rollout_mixin
from trl_papo.runs.card import PAPER
from trl_papo.runs.storage import JsonObject
from trl_papo.sampling import Sampler, SamplingConfig, Trajectory
from trl_papo.sampling.cache_gap import STATES_A_CYCLE, CacheWatch, cache_gap, is_approximate
from trl_papo.training.batches import Cycle, MicroBatch
from trl_papo.training.cycle import build_cycle
from trl_papo.training.lasting import LastingAlgorithm
from trl_papo.training.predictions import PredictionScorer, Score
from trl_papo.training.rewards import Outcomes, RewardFunc, RewardScorer, Texts, check_references, reward_sources
from trl_papo.training.seeds import seeded_generator
from trl_papo.training.similarity import ReplySimilarity
from trl_papo.training.timer import Timer
from trl_papo.training.watch import ZeroAdvantageWatch


class PAPOTrainer(DiffusionRolloutMixin, RunTrainer, GRPOTrainer):
    """Process Aligned Policy Optimization for diffusion language models. It takes `GRPOTrainer`'s arguments.

    TRL's loop, reward calling, loss and logging are used as they are. What differs:

    - Completions are denoised, and the trajectory is kept.
    - Each of the `num_iterations` updates on a batch sees a masked state of every rollout, not its clean completion.
    - That state's advantage includes the reward of what the model predicted there.
    """

    _tag_names = ["trl", "papo", "trl-papo"]
    _name = "PAPO"
    _paper = PAPER
    _accuracy: Score | None = None  # right or wrong, where a task says so
    _step: int  # TRL's count of micro-steps

    def __init__(
        self,
        model: str | os.PathLike[str] | Model,
        reward_funcs: RewardFunc | list[RewardFunc] | None = None,
        args: GRPOConfig | None = None,
        train_dataset: Data | None = None,
        eval_dataset: Data | dict[str, Data] | None = None,
        processing_class: PreTrainedTokenizerBase | None = None,
        reward_processing_classes: PreTrainedTokenizerBase | list[PreTrainedTokenizerBase] | None = None,
        callbacks: list[TrainerCallback] | None = None,
        optimizers: tuple[Optimizer | None, LambdaLR | None] = (None, None),
        quantization_config: BitsAndBytesConfig | None = None,
        peft_config: PeftConfig | None = None,
        tools: list[Callable[..., object]] | None = None,
        rollout_func: Callable[..., object] | None = None,
        environment_factory: Callable[..., object] | None = None,
    ) -> None:
        model = os.fspath(model) if isinstance(model, os.PathLike) else model
        args = as_papo_config(args or PAPOConfig(f"{model_name(model)}-PAPO"))
        refuse_arguments(tools=tools, rollout_func=rollout_func, environment_factory=environment_factory)
        if args.rollout_mixin is not None and not isinstance(self, mixin := find_rollout_mixin(args.rollout_mixin)):
            self.__class__ = type(type(self).__name__, (mixin, type(self)), {})
        rewards = resolve_rewards(reward_funcs)
        plan = plan_run(model, rewards, args, processing_class, train_dataset, eval_dataset)
        check_references(rewards, train_dataset, "train_dataset")
        check_references(rewards, eval_dataset, "eval_dataset")
        model = plan.model(model, args, quantization_config, peft_config)
        with setup.hidden_from_trl(model, args, was_named=plan.checkpoint is not None):
            super().__init__(
                model,
                rewards,
                args,
                train_dataset,
                eval_dataset,
                plan.tokenizer,
                reward_processing_classes,
                list(callbacks or []),
                optimizers,
            )
        self.aux_loss_enabled = False  # a balancing loss would tie a token's loss to the other rows of its batch
        setup.check_models(self.model, self.accelerator, args)
        self._starting_weights = setup.add_reference(self, needs_reference(args))
        setup.finish_models(self.model, self.ref_model, self.accelerator, args, plan.special.stops)
        self._lasting = LastingAlgorithm(args, self.model, self._processes, self._metrics)
        self._algorithm = self._lasting.algorithm

        self.eos_token_ids = list(plan.special.stops)
        self.origin = origin_of(
            self.model,
            plan.checkpoint.sources if plan.checkpoint else [],
            train_dataset,
            reward_funcs=reward_sources(rewards),
            prompt_format=plan.prompt_format,
            **plan.digests,
        )
        self._prompt_ids, self._images = plan.prompt_ids, plan.images
        self._check_prompts = plan.check_prompts
        call = partial(call_rewards, self)
        self._scorer = RewardScorer(call, self.reward_funcs, self.reward_func_names, plan.tokenizer, args)
        self._cycle: Cycle | None = None
        self._epoch, self._is_untrained, self._is_restored = Epoch(), True, False
        self._evaluated: list[Tensor] = []  # each batch's (all rows, rewards), in the evaluation in hand
        self._timer, self._recording, self._watch = Timer(), Recording(args, self.origin), ZeroAdvantageWatch()
        self._cache_watch, self._similarity = CacheWatch(), ReplySimilarity(self.num_generations, self._processes)
        self.add_callback(self._lasting)
        self.add_callback(self._timer)
        self.add_callback(self._recording)
        self.add_callback(Alerting())

    # From rows of data to the states that are trained on.

    def _prepare_inputs(self, generation_batch: list[Row]) -> MicroBatch:
        """Return the next micro-batch. TRL's own version trims completions, and a replay must see the whole canvas."""
        if not self.model.training:
            return self._run_cycle(generation_batch, len(self._evaluated) + 1).micro_batch(0, len(generation_batch))
        cycles, index = divmod(self._step, self.args.steps_per_generation * self.num_iterations)
        if index == 0 or self._cycle is None:
            self._cycle = None  # its memory is free for the rollouts
            self._cycle = self._run_cycle(generation_batch, cycles)
        elif self._is_restored and self._images.family.takes_images:  # its ids may only refer to their pictures
            self._prompt_ids(list(map(with_text_prompt, generation_batch)))
        self._is_restored = False
        return self._cycle.micro_batch(index, len(generation_batch) // self.args.steps_per_generation)

    def _run_cycle(self, rows: list[Row], number: int) -> Cycle:
        """Roll out, reward the completions, and make the states that the next updates train on.

        Args:
            rows: This process's rows of data, each repeated for the members of its group.
            number: The cycle's number, from which its randomness follows.
        """
        training, step, processes, timed = self.model.training, self.state.global_step, self._processes, self._timer.of
        mode, rows = "train" if training else "eval", list(map(with_text_prompt, rows))
        # With dropout the update computes other values than the old policy, even under the same weights.
        on_policy = self._epoch.micro_steps_to_update(self._step, self.args.gradient_accumulation_steps)
        on_policy *= self.args.per_device_train_batch_size * (training and not has_dropout(self.model))
        plan = cycle_plan(self.args, self.reward_weights, training, (mode, step, number), on_policy)
        with self._free_passes(self.ref_model), ExitStack() as reward_models:
            for engine in self.reward_funcs:
                reward_models.enter_context(gathered(engine, self.accelerator))
            with timed("rollout"), processes.failing_together():
                prompt_ids = self._prompt_ids(rows)
                rows = self._scorer.transcriber.marked(rows, prompt_ids)
                noise = plan.generator(processes.index, device=processes.device)
                wanted = self._scorer.reads_steps, training and self._recording.wants_sample(step)
                trajectory, recorded, sampler = self._roll_out(prompt_ids, noise, *wanted)
            if is_approximate(sampler):
                self._check_cache(sampler, trajectory, plan.generator("cache", processes.index), mode)

            rewards, kept = reward_and_log(self, rows, trajectory, self._scorer.step_texts(trajectory))
            outcomes = Outcomes(rewards, kept, self._scorer.outcome_only)

            score = timed("rewards")(self._scorer.predictions)
            finish = timed("rollout")(self.accelerator.autocast()(sampler.finish))
            accuracy = self._accuracy and timed("rewards")(self._accuracy)
            scorer = PredictionScorer(rows, trajectory, outcomes, score, finish, plan, processes, accuracy)
            cycle, findings = build_cycle(self._algorithm, sampler, scorer, self._lasting.step_modules)
            size = len(rows) // self.args.steps_per_generation if training else len(rows)
            frozen, passes = self._frozen(), cycle.all_passes(size, processes, self._algorithm.coupled)
            cycle = frozen.score(cycle, passes, training and needs_old_log_probs(self.args), needs_reference(self.args))
            if training and self._is_untrained:
                self._is_untrained = False
                frozen.check_start(cycle)

        alike = self._similarity.metrics(prompt_ids, trajectory.completion_ids) if training else {}
        for name, value in (findings.metrics() | alike).items():
            self._metrics[mode][name].append(value)
        if training:
            self._watch.see(findings.any_advantage, processes.is_main)
            totals = weighted_total(rewards, plan.reward_weights)
            shown = ShownCycle(rows, recorded, totals, findings, plan.group_size, self.processing_class, self._images)
            self._recording.sample(step, shown)
        else:
            self._evaluated.append(rewards)
        return cycle

    def _frozen(self) -> FrozenPolicies:
        args, models = self.args, (self.model, self.ref_model, self._starting_weights)
        size = args.per_device_train_batch_size if self.model.training else args.per_device_eval_batch_size
        return FrozenPolicies(*models, self.accelerator, args, self._processes, size)

    def _free_passes(self, *others: nn.Module | None) -> AbstractContextManager[None]:
        """Let each process make passes of its own, without gradients, through the model and any others."""
        gather = self.args.ds3_gather_for_generation
        return free_passes([self.model_wrapped, *others], self.accelerator, self._processes, gather)

    def _check_cache(self, sampler: Sampler, trajectory: Trajectory, generator: torch.Generator, mode: str) -> None:
        """Log how far an approximate cache has led the rollouts from the model, by one pass on a few states."""
        size = min(self.args.per_device_train_batch_size, STATES_A_CYCLE)
        with self._timer.of("rollout"), self.accelerator.autocast(), self._processes.failing_together():
            measured = cache_gap(sampler, trajectory, size, size, generator)
        nats, tokens = self._processes.gather(measured[None]).sum(dim=0).tolist()
        self._metrics[mode]["cache_gap"].append(nats / max(1, tokens))
        if self._processes.is_main:
            self._cache_watch.see(nats, tokens, sampler.config)

    def _calculate_rewards(
        self, inputs: list[Row], prompts: list[Prompt], completions: list[Prompt], completion_ids_list: list[list[int]]
    ) -> Tensor:
        """Reward the final completions as TRL does. A failure names the reward and text, and stops every process."""
        rows = [{name: value for name, value in row.items() if name != STEP_TEXTS} for row in inputs]
        step_texts = [row[STEP_TEXTS] for row in inputs] if inputs[0].get(STEP_TEXTS) else None
        with self._timer.of("rewards"), self._processes.failing_together():
            rewards = self._scorer.outcomes(Texts(rows, completions, completion_ids_list, step_texts))
        return self.accelerator.gather(rewards)

    # The loss.

    def _passes(self, model: nn.Module) -> Passes:
        metrics = self._metrics["train" if self.model.training else "eval"]
        return Passes(model, self._algorithm, self.accelerator, metrics)

    def compute_loss(self, model: nn.Module, inputs: MicroBatch, *args: object, **kwargs: object) -> Tensor:
        """Return the micro-batch's loss. Where its states need several passes, all but the last have run backward."""
        trl = super().compute_loss
        return self._passes(model).in_parts(
            inputs, lambda part: trl(model, part, *args, **kwargs), self._processes, self.model.training
        )

    def _compute_loss(self, model: nn.Module, inputs: MicroBatch) -> Tensor:
        """Return the loss on one pass's states, which is TRL's unless the algorithm has its own."""
        passes = self._passes(model)
        current, entropy = passes.forward(inputs, self._entropy_bonus_enabled)
        if not self._algorithm.has_own_loss():
            return self._watched(passes.trl_loss(current, entropy, inputs, super()._compute_loss))
        loss = passes.own_loss(current, entropy, inputs, (1 - self.epsilon_low, 1 + self.epsilon_high))
        return self._watched(loss / (self.current_gradient_accumulation_steps if self.model.training else 1))

    def _get_per_token_logps_and_entropies(
        self, model: nn.Module | tuple[Tensor, Tensor], *_: object, **__: object
    ) -> tuple[Tensor | None, Tensor | None, None]:
        """Give TRL's loss the values that were passed as its `model`, which it hands only to this method."""
        if isinstance(model, nn.Module):
            return None, None, None  # TRL asks for old and reference values of clean completions, which nothing uses
        return *model, None

    # Resuming in the middle of a cycle, and of the data.

    def _get_train_sampler(self, dataset: Dataset | None = None) -> EpochRepeatSampler:
        rows_a_step = self.args.generation_batch_size
        return EpochRepeatSampler(super()._get_train_sampler(dataset), self.args, lambda: self._step * rows_a_step)

    def _init_training_state(self, *args: Any, **kwargs: Any) -> tuple[int, int]:
        """Return the epoch, and the micro-steps to skip in it. `Trainer` cannot tell how often a stream has ended."""
        place = super()._init_training_state(*args, **kwargs)
        if self._resumed and isinstance(self.train_dataset, IterableDataset) and not self.args.ignore_data_skip:
            return self._resumed["epoch"], self._resumed["micro_steps_in_epoch"]
        return place

    def _run_epoch(self, **kwargs: Any) -> None:
        done = kwargs["steps_trained_in_current_epoch"] if kwargs["epoch"] == kwargs["epochs_trained"] else 0
        self._epoch = Epoch(kwargs["epoch"], self._step - done)
        super()._run_epoch(**kwargs)

    def _resume_layout(self) -> JsonObject:
        return super()._resume_layout() | cycle_layout(self.args, self.origin)

    def _save_progress(self, folder: Path, write: Callable[..., None]) -> JsonObject:
        progress = CycleFiles(folder, self.args, self._processes).save(self._cycle, self._epoch, self._step, write)
        if self._lasting.save(folder, write):
            progress["format_version"] = 2  # a reader of version 1 would drop the algorithm's state
        return progress | self._frozen().save(folder, write) | self._similarity.save()

    def _load_progress(self, folder: Path | None, manifest: JsonObject) -> None:
        self._step, self._cycle = 0, None
        self._similarity.load(manifest)
        if folder is None:
            return
        self._is_untrained = False
        self._lasting.load(folder)
        self._frozen().load(folder, manifest)
        if self.args.ignore_data_skip:
            self._say("ignore_data_skip is set: resuming with a new rollout cycle on the first prompts.")
            return
        self._step, self._is_restored = manifest["micro_steps"], True
        self._cycle = CycleFiles(folder, self.args, self._processes).load(manifest, self.model, self._algorithm)

    # Evaluation and logs.

    def get_eval_dataloader(self, eval_dataset: str | Dataset | None = None) -> GroupLoader:
        """Return batches of whole groups from a data set, given as itself or by its name in `eval_dataset`."""
        dataset = self.eval_dataset if eval_dataset is None else eval_dataset
        if dataset is None:
            raise PapoError("There is no eval_dataset; pass one to the trainer or to evaluate().")
        dataset = self.eval_dataset[dataset] if isinstance(dataset, str) else dataset
        self._check_prompts(dataset, "eval_dataset")
        size = self.args.per_device_eval_batch_size
        return GroupLoader(list(dataset), self.num_generations_eval, size, self._processes)

    def get_test_dataloader(self, test_dataset: Dataset) -> GroupLoader:
        """Return the batches that an evaluation of this data set would have."""
        return self.get_eval_dataloader(test_dataset)

    def evaluation_loop(
        self, dataloader: GroupLoader, *args: object, metric_key_prefix: str = "eval", **kwargs: object
    ) -> EvalLoopOutput:
        """Evaluate as TRL does, but count every row once, whatever the batch size and the number of processes."""
        self._evaluated, logged = [], self._metrics["eval"]
        logged.clear()
        output = super().evaluation_loop(dataloader, *args, metric_key_prefix=metric_key_prefix, **kwargs)
        exact = exact_metrics(dataloader.sizes, logged, self._evaluated, self.reward_weights, self.reward_func_names)
        logged.clear()
        named = {f"{metric_key_prefix}_{key}": value for key, value in exact.items()}
        return output._replace(metrics=output.metrics | named, num_samples=len(dataloader.rows))

    def evaluate(
        self,
        eval_dataset: Dataset | dict[str, Dataset] | None = None,
        ignore_keys: list[str] | None = None,
        metric_key_prefix: str = "eval",
    ) -> dict[str, float]:
        """Evaluate as TRL does. Several data sets each have their own keys, and `eval_reward` is their mean."""
        metrics = super().evaluate(eval_dataset, ignore_keys, metric_key_prefix)
        if isinstance(sets := self.eval_dataset if eval_dataset is None else eval_dataset, dict):
            self.log(overall := mean_reward(metrics, metric_key_prefix, list(sets)))
            metrics |= overall
        return metrics

    def prediction_step(self, *args: object, **kwargs: object) -> tuple[Tensor | None, ...]:
        """Evaluate one batch as TRL does. Nothing that the algorithm learns of it lasts."""
        with self._lasting.evaluating():
            return super().prediction_step(*args, **kwargs)

    def add_callback(self, callback: type[TrainerCallback] | TrainerCallback) -> None:
        """Add a callback. TRL's own that log completions are handed denoised ones."""
        let_denoise(callback, self._complete_for_callback)
        super().add_callback(callback)

    def _complete_for_callback(self, rows: list[Row], asked: GenerationConfig | None) -> list[str]:
        config = sampling_for(asked, self.sampling_config(), family_of(self.model.config))
        with self._free_passes(), self._processes.failing_together():
            return self._complete(rows, config, self._prompt_ids)

    def _complete(
        self, rows: list[Row], config: SamplingConfig, ids_of: Callable[[list[Row]], list[list[int]]]
    ) -> list[str]:
        """Denoise a reply to each row, with noise of its own so that training goes on as it would have."""
        noise = seeded_generator(self.args.seed, device=self.accelerator.device)
        sampler = Sampler(self.model, config, noise, self.args.rollout_batch_size)
        size, texts = self.args.per_device_eval_batch_size, []
        for start in range(0, len(rows), size):
            ids = ids_of(rows[start : start + size])
            with self.accelerator.autocast():
                completions = sampler.rollout(ids, record=False).completion_ids
            texts += self._scorer.transcriber.texts(completions)
        return texts

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        """Log as TRL does, with the seconds that each phase of training has taken."""
        if self.model.training:
            logs.update(self._timer.take())
        with replaced(self, num_completions_to_print=0):
            super().log(logs, start_time)
        if self.log_completions and self.accelerator.is_main_process:
            print_completions(self._logs, self.state.global_step, self.num_completions_to_print)
