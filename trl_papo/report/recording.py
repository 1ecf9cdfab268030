"""Records a run for `trl-papo report`: what it starts from, its log, and a few rollouts of some cycles."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from datasets import Dataset, IterableDataset
from peft import PeftModel
from torch import Tensor
from transformers import PreTrainedTokenizerBase, TrainerCallback, TrainerState, TrainingArguments

from trl_papo.data.pictures import thumbnail
from trl_papo.data.record import Row
from trl_papo.models.adapters import Model
from trl_papo.models.tokens import token_texts
from trl_papo.models.vision.images import ImagePrompts
from trl_papo.runs.origin import Origin
from trl_papo.runs.records import RunRecorder
from trl_papo.runs.samples import MAX_GROUPS, MAX_ROLLOUTS, CycleSample, Draw, GroupSample, RolloutSample
from trl_papo.sampling import Trajectory
from trl_papo.training.cycle import Findings
from trl_papo.training.transcriber import Transcriber


def origin_of(model: Model, sources: Sequence[str], dataset: Dataset | IterableDataset, **settings: object) -> Origin:
    """`sources` are the places that the model was read from, where those are known."""
    adapter = model.peft_config[model.active_adapters[0]] if isinstance(model, PeftModel) else None
    own = {
        "model_name_or_path": model.config.name_or_path,
        "starting_adapter": sources[0] if len(sources) > 1 else None,
        "lora_r": getattr(adapter, "r", None),
        "lora_alpha": getattr(adapter, "lora_alpha", None),
        "lora_dropout": getattr(adapter, "lora_dropout", None),
        "peft_config": adapter and adapter.to_dict(),
        "quantization_config": model.config.to_dict().get("quantization_config"),
        "dataset_name": dataset.info.dataset_name,
        "train_rows": len(dataset) if isinstance(dataset, Dataset) else None,
    }
    return Origin(list(sources) or [model.config.name_or_path], settings=own | settings)


class Recording(TrainerCallback):
    def __init__(self, args: TrainingArguments, origin: Origin) -> None:
        self._recorder = RunRecorder(args.output_dir) if args.process_index == 0 else None
        self._origin = origin

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, *_: object, **__: object) -> None:
        if self._recorder is not None:
            settings = self._origin.with_arguments(args.to_dict(), args.world_size)
            self._recorder.start(settings, state.global_step, self._origin.config)

    def on_log(
        self, args: TrainingArguments, state: TrainerState, *_: object, logs: dict[str, float], **__: object
    ) -> None:
        if self._recorder is not None:
            self._recorder.log(state.global_step, logs)

    def wants_sample(self, step: int) -> bool:
        return self._recorder is not None and self._recorder.wants_sample(step)

    def sample(self, step: int, cycle: "ShownCycle") -> None:
        if self._recorder is not None and self.wants_sample(step):
            self._recorder.add_sample(cycle.sample(step))


@dataclass(frozen=True)
class ShownCycle:
    """The main process's rollouts, whose rows are the batch's first."""

    rows: Sequence[Row]
    trajectory: Trajectory
    rewards: Tensor  # (all rows,)
    findings: Findings
    group_size: int
    tokenizer: PreTrainedTokenizerBase
    images: ImagePrompts

    def sample(self, step: int) -> CycleSample:
        firsts = sorted(range(0, len(self.rows), self.group_size), key=self._is_tied)[:MAX_GROUPS]
        groups = [self._group(first) for first in firsts]
        rollouts = [rollout for group in groups for rollout in group.rollouts]
        used = list({token for each in rollouts for tokens in (each.tokens, *each.predictions) for token in tokens})
        entropies, drawn = self.findings.entropies[:, :-1], self.findings.drawn_steps
        drawn = torch.zeros(0, dtype=torch.long) if drawn is None else drawn.flatten()
        return CycleSample(
            step=step,
            entropy_by_step=entropies.nanmean(dim=0).tolist(),
            draws_by_step=drawn.bincount(minlength=entropies.shape[1])[: entropies.shape[1]].tolist(),
            groups=groups,
            vocabulary=dict(zip(used, token_texts(self.tokenizer, used), strict=True)),
        )

    def _is_tied(self, first: int) -> bool:
        """A group whose rewards are all equal shows least of how the model is taught."""
        return len(self.rewards[first : min(first + self.group_size, len(self.rows))][:MAX_ROLLOUTS].unique()) == 1

    def _group(self, first: int) -> GroupSample:
        if not isinstance(prompt := self.rows[first]["prompt"], str):  # a chat is shown as it was rendered
            prompt = self.images.shown(self.trajectory.prompt_ids[first][self.trajectory.prompt_mask[first]].tolist())
        rows = range(first, min(first + self.group_size, len(self.rows)))[:MAX_ROLLOUTS]
        image = self.images.image_of(self.rows[first])
        return GroupSample(prompt, [self._rollout(row) for row in rows], None if image is None else thumbnail(image))

    def _rollout(self, row: int) -> RolloutSample:
        trajectory, length, found = self.trajectory, self.trajectory.max_completion_length, self.findings
        steps = torch.arange(int(trajectory.steps[row]), device=trajectory.tokens.device)
        draws = []
        if found.drawn_steps is not None:
            drawn = found.drawn_steps[row].tolist()
            rewards = [None] * len(drawn) if found.process_rewards is None else found.process_rewards[row].tolist()
            parts = zip(drawn, rewards, found.advantages[row].tolist(), strict=True)
            draws = [Draw(*part) for part in parts if part[0] < len(steps)]
        ids = trajectory.completion_ids[row]
        drafts = [] if trajectory.drafts is None else trajectory.drafts[row].tolist()
        fallback_steps, branch = [], None
        if trajectory.fallback is not None:
            written, unsure = trajectory.commit_step[row], trajectory.fallback[row]
            fallback_steps = sorted(set(written[unsure].tolist()) - set(written[~unsure].tolist()))
        if trajectory.parent is not None and trajectory.shared_steps is not None and trajectory.parent[row] >= 0:
            branch = int(trajectory.parent[row]) % self.group_size, int(trajectory.shared_steps[row])
        return RolloutSample(
            completion=Transcriber(self.tokenizer).text(ids),
            reward=float(self.rewards[row]),
            length=len(ids),
            tokens=trajectory.tokens[row, :length].tolist(),
            commit_step=trajectory.commit_step[row, :length].clamp(max=len(steps)).tolist(),
            predictions=trajectory.prediction(torch.full_like(steps, row), steps)[:, :length].tolist(),
            entropy=trajectory.entropy[row, : len(steps), :length].tolist(),
            draws=draws,
            drafts=[draft for draft in drafts if 0 <= draft[0] < length],
            fallback_steps=fallback_steps,
            branch=branch,
        )
