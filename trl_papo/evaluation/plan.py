"""What an evaluation will do. Making one reads and checks everything but the weights."""

import math
from dataclasses import asdict, replace

from trl_papo.errors import PapoError
from trl_papo.evaluation.candidates import find_candidates, results_folder, starting_model
from trl_papo.evaluation.decoding import DecodingConfig
from trl_papo.evaluation.options import EvalOptions
from trl_papo.evaluation.paces import Pace
from trl_papo.evaluation.recall import Recalled
from trl_papo.evaluation.scoring import Scoring
from trl_papo.evaluation.splits import Examples, Splits
from trl_papo.models.checkpoints.hub import locate
from trl_papo.models.prompts import prefilled_ids, say_if_plain
from trl_papo.models.vision.images import ImagePrompts
from trl_papo.option import Settings
from trl_papo.sampling.editing import most_post_steps, most_steps
from trl_papo.sampling.sampler import check_prompt_length
from trl_papo.tasks import Row, Task
from trl_papo.tasks.calling import check_columns
from trl_papo.training.prompts import give_pictures
from trl_papo.training.transcriber import Transcriber

# These say what to do, and not how completions are made.
_UNRECORDED = (
    "output_dir",
    "max_completion_length",
    "use_cpu",
    "dry_run",
    "checkpoints",
    "best_checkpoints",
    "with_start",
    "with_validation",
    "prompt_blind_replies",
)

Point = tuple[int, Pace]  # a canvas length and a pace. A checkpoint is chosen at each


class EvalPlan:
    def __init__(
        self, options: EvalOptions, decoding: DecodingConfig, paces: list[Pace], task: Task, recalled: Recalled
    ) -> None:
        self.options, self.decoding, self.paces, self.task, self.recalled = options, decoding, paces, task, recalled
        self.candidates = find_candidates(options)
        self.start = [starting_model(recalled.memory)] if options.with_start else []
        self.checkpoint = self.candidates[-1].checkpoint  # they differ only in weights, and training keeps the last
        self.configs = {
            (length, pace): replace(decoding, max_completion_length=length, **vars(pace))
            for length in options.lengths
            for pace in paces
        }
        self.tokenizer = self.checkpoint.tokenizer()
        self.special = self.checkpoint.special_tokens(self.tokenizer, decoding.mask_token_id)
        self.on_cpu, self.folder = options.on_cpu, results_folder(options, task.name)
        self.scoring = Scoring(task, options, self.tokenizer, self.candidates[-1].step or 0)

        task.check_ready()
        give_pictures(task, self.checkpoint.family)
        self.images = ImagePrompts(self.checkpoint.family, self.tokenizer, options, options.device)
        splits = Splits(task, recalled, self.tokenizer)
        rows = splits.test()
        is_needed, held_out = len(self.candidates) > 1 or not rows, []
        if is_needed or options.with_validation:
            held_out = splits.validation(options.validation_dataset_name, rows, is_needed)
        self.prefill = options.prefill or ""
        if options.prefill is None and task.prefill:
            (first,) = self._examples("test" if rows else "validation", (rows or held_out)[:1]).prompt_ids
            self.prefill = Transcriber(self.tokenizer).prefill_after(first, task.prefill)
        self.settings = self._settings()
        self.test = self._examples("test", rows) if rows else None
        self.validation = self._examples("validation", held_out) if held_out else None

    @property
    def splits(self) -> list[Examples]:
        """In the order of their use. The last gives the final score."""
        return [each for each in (self.validation, self.test) if each]

    @property
    def start_splits(self) -> list[Examples]:
        """The splits on which the run's starting model is scored."""
        return self.splits if self.options.with_validation else self.splits[-1:]

    def _settings(self) -> Settings:
        settings = asdict(self.options) | asdict(self.task.options) | asdict(self.decoding)
        lengths = {}
        for (length, _), config in reversed(self.configs.items()):
            block = config.sampling(self.checkpoint.family).block_length
            lengths[str(length)] = {"block_length": block, "steps": self._fixed_steps(config)}
        return {name: value for name, value in settings.items() if name not in _UNRECORDED} | {
            "model_name_or_path": locate(self.options.model_name_or_path),
            "dtype": self.options.dtype_of(self.checkpoint),
            "prefill": self.prefill,
            "lengths": lengths,
            "saves_predictions": self.scoring.rewards.read_predictions,
        }

    def _fixed_steps(self, config: DecodingConfig) -> int | None:
        is_fixed = config.decoder != "wino" and config.confidence_threshold is None and config.editing_threshold is None
        return config.sampling(self.checkpoint.family).diffusion_steps if is_fixed else None

    def _examples(self, split: str, rows: list[Row]) -> Examples:
        rows, family = rows[: self.options.limit], self.checkpoint.family
        prompts, template = [self.task.prompt(row) for row in rows], self.options.chat_template_kwargs
        ids: list[list[int]] = []
        for number, (row, prompt) in enumerate(zip(rows, prompts, strict=True), start=1):
            try:
                ids += prefilled_ids([prompt], self.prefill, self.tokenizer, family, self.special, template, [row])
                length = self.images.checked_length(row, ids[-1])
            except PapoError as error:
                raise PapoError(f"Row {number} of the {split} rows: {error}") from error
            check_prompt_length(length, family, max(self.options.lengths), f"The prompt of {split} row {number}")
        for reward in self.scoring.rewards.functions:
            check_columns(reward, {"prompt": None} | rows[0])
        if self.recalled.memory.settings.get("prompt_format") != "text":
            say_if_plain(prompts, self.tokenizer, self.task.options.as_chat)
        return Examples(split, rows, ids)

    def describe(self, processes: int) -> str:
        """Where the settings come from, and the work ahead."""
        taken = dict(self.recalled.taken)
        temperature = taken.pop("temperature", None)
        lines = [f"From the run: {name}={value!r:.100}" for name, value in taken.items()]
        if temperature:
            whose = "the run's" if self.recalled.memory.settings.get("temperature") else "the default"
            lines.append(f"Samples are drawn at temperature={temperature}, {whose}. Set --temperature for another.")
        if len(self.candidates) > 1:
            lines.append(f"Checkpoints: {', '.join(str(each.step) for each in self.candidates)}")
        size, completions, passes = self.options.per_device_eval_batch_size * processes, 0, 0
        for examples in self.splits:
            models = len(self.candidates) if examples is self.validation else 1
            models += len(self.start) * (examples in self.start_splits)
            lines.append(f"{examples.split}: {len(examples.rows):,} rows for {models} model{'s' * (models > 1)}")
            count = len(examples.rows) * self.options.num_generations
            for (length, _), config in self.configs.items():
                completions += models * count
                sampling = config.sampling(family := self.checkpoint.family)
                most = length + most_post_steps(sampling) if family.masks else most_steps(sampling)
                passes += models * math.ceil(count / size) * (self._fixed_steps(config) or most)
        lines.append(
            f"Ahead, less what is saved: {completions:,} completions at length {', '.join(self.settings['lengths'])}; "
            f"up to {passes:,} forward passes on each process."
        )
        if len(self.candidates) > 3 and not (self.options.checkpoints or self.options.best_checkpoints):
            lines.append("To score fewer checkpoints, set --best_checkpoints 3, or --checkpoints last.")
        return "\n".join(lines)

    def rehearse(self) -> str:
        """For a dry run: the first prompt, and what the grader and the rewards make of an empty reply."""
        examples = self.splits[-1]
        empty = {"completion": "", "predictions": [""], "completion_length": 0, "forward_passes": 0}
        empty["completion_ids"] = [self.special.end_of_text]
        self.scoring.summary(examples.rows[:1], [empty])
        (ids,) = self.images.before(examples.rows[:1], examples.prompt_ids[:1])
        shown = "".join(f"\n  | {line}" for line in self.images.shown(ids).split("\n"))
        return f"The first prompt, as the model reads it:{shown}\nThe checks passed. No weights were loaded."
