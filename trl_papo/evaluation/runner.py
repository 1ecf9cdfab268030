"""Runs an evaluation: decodes what is not saved yet, grades it, and chooses among checkpoints.

Batch k is always the same rows under the same seed, whichever process takes it and however often the run was
interrupted. Only the main process reads or writes the folder.
"""

import contextlib
import gc
import statistics
import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from datetime import timedelta
from typing import TypeVar

import torch
from accelerate import PartialState
from accelerate.utils import broadcast_object_list, gather_object
from tqdm import tqdm

from trl_papo.errors import PapoError
from trl_papo.evaluation.candidates import Candidate, find_candidates, results_folder, weight_digests
from trl_papo.evaluation.decoding import DecodingConfig, decode
from trl_papo.evaluation.options import EvalOptions
from trl_papo.evaluation.splits import Examples, validation_rows
from trl_papo.grading.stats import interval
from trl_papo.models.adapters import Model
from trl_papo.models.hub import locate
from trl_papo.models.prompts import prefilled_ids
from trl_papo.option import Settings
from trl_papo.runs.results import Result, Store, table_order
from trl_papo.sampling.sampler import check_prompt_length
from trl_papo.tasks import Row, Task
from trl_papo.terminal import printable

T = TypeVar("T")

_GRADING_TIME = timedelta(hours=6)  # the other processes wait while the main one runs a test set's code
# These change no completion, or else a digest shows it.
_FREE_SETTINGS = ("lengths", "dataset_name", "validation_dataset_name", "unsafe_no_sandbox", "code_executor")


def summarise(task: Task, rows: list[Row], lines: list[Row]) -> Result:
    grades = task.grade(rows, [line["completion"] for line in lines])
    summary: Result = {"n": len(rows)}
    for protocol in ("paper", "verified"):
        scores = [getattr(grade, protocol) for grade in grades]
        low, high = interval(scores)
        summary[protocol] = {"accuracy": statistics.fmean(scores), "low": low, "high": high}
    summary["mean_length"] = statistics.fmean(line["completion_length"] for line in lines)
    summary["forward_passes"] = statistics.fmean(line["forward_passes"] for line in lines)
    return summary


def merit(result: Result) -> tuple[float, float, int]:
    """The verified score decides, then the paper's, then the later update."""
    return result["verified"]["accuracy"], result["paper"]["accuracy"], result["step"]


class Evaluation:
    """Building one reads and checks everything but the weights."""

    def __init__(self, options: EvalOptions, decoding: DecodingConfig, task: Task) -> None:
        self.options, self.task = options, task
        self.candidates = find_candidates(options)
        self.checkpoint = self.candidates[0].checkpoint  # a run's checkpoints differ only in their weights
        self.configs = {length: replace(decoding, max_completion_length=length) for length in options.lengths}
        self.tokenizer = self.checkpoint.tokenizer()
        self.special = self.checkpoint.special_tokens(self.tokenizer, decoding.mask_token_id)
        self.prefill = task.prefill if options.prefill is None else options.prefill
        self.decoding, self.on_cpu = decoding, options.on_cpu
        self.settings = self._settings(decoding)

        task.check_ready()
        rows = task.rows("test")
        self.test, self.validation = self._examples("test", rows), None
        if len(self.candidates) > 1:
            self.validation = self._examples("validation", validation_rows(task, options.validation_dataset_name, rows))
        self.store = Store(results_folder(options, task.name), task.name)
        self._loaded: tuple[Candidate, Model] | None = None

    def _settings(self, decoding: DecodingConfig) -> Settings:
        settings = asdict(self.options) | asdict(self.task.options) | asdict(decoding)
        del settings["output_dir"], settings["max_completion_length"], settings["use_cpu"]
        lengths = {}
        for length, config in reversed(self.configs.items()):
            plan = config.sampling(self.checkpoint.family)
            fixed = config.decoder != "wino" and config.confidence_threshold is None
            lengths[str(length)] = {"block_length": plan.block_length, "steps": plan.diffusion_steps if fixed else None}
        return settings | {
            "model_name_or_path": locate(self.options.model_name_or_path),
            "dtype": self.options.dtype_of(self.checkpoint),
            "prefill": self.prefill,
            "lengths": lengths,
        }

    def _examples(self, split: str, rows: list[Row]) -> Examples:
        rows, family = rows[: self.options.limit], self.checkpoint.family
        ids = prefilled_ids([self.task.prompt(row) for row in rows], self.prefill, self.tokenizer, family, self.special)
        for number, prompt in enumerate(ids, start=1):
            check_prompt_length(len(prompt), family, max(self.configs), f"The prompt of {split} row {number}")
        return Examples(split, rows, ids)

    def run(self) -> list[Result]:
        """The results that these settings ask for, in the table's order."""
        self.state = PartialState(cpu=self.on_cpu, timeout=_GRADING_TIME)
        with self.store.held() if self.state.is_main_process else contextlib.nullcontext():
            self._keep_stored_dtype()
            is_exact = self.settings["dtype"] == "float32" and not self.decoding.is_random
            free = {*_FREE_SETTINGS, "per_device_eval_batch_size"} if is_exact else set(_FREE_SETTINGS)
            self._on_main(lambda: self.store.begin(self.settings, free, self._digests()))
            results: list[Result] = []
            chosen = dict.fromkeys(self.configs, self.candidates[0].name)
            if self.validation is not None:
                results = [self._score(each, self.validation, n) for each in self.candidates for n in self.configs]
                chosen = {result["length"]: result["model"] for result in sorted(results, key=merit)}
            for each in reversed(self.candidates):  # the last is still in memory
                results += [self._score(each, self.test, n) for n in self.configs if chosen[n] == each.name]
        return sorted(results, key=table_order)

    def _keep_stored_dtype(self) -> None:
        """Where a config names no dtype, stored results may have been made in float32. They go on as they began."""
        guessed = self.options.dtype == "auto" and self.checkpoint.family.config.dtype is None
        if guessed and self._on_main(self.store.stored_dtype) == "float32" != self.settings["dtype"]:
            warnings.warn(
                f"{self.store.folder} was begun in float32, and goes on so. Set another output_dir for the weights' "
                f"own {self.settings['dtype']}, which takes half the memory.",
                stacklevel=2,
            )
            self.options, self.settings["dtype"] = replace(self.options, dtype="float32"), "float32"

    def _digests(self) -> dict[str, str]:
        digests = {f"{each.split} data or prompts": each.digest() for each in (self.test, self.validation) if each}
        weights = zip(self.candidates, weight_digests(self.candidates), strict=True)
        return digests | {f"weights of {each.name}": digest for each, digest in weights}

    def _on_main(self, work: Callable[[], T]) -> T:
        return broadcast_object_list([work() if self.state.is_main_process else None])[0]

    def _score(self, candidate: Candidate, examples: Examples, length: int) -> Result:
        file = f"{candidate.prefix}{examples.split}-{length}.jsonl"
        done = self._on_main(lambda: len(self.store.completions(file, examples.rows)))
        if unfinished := done < len(examples.rows):
            self._complete(candidate, examples, length, file, done)

        def grade() -> Result:
            key = {"model": candidate.name, "step": candidate.step, "split": examples.split, "length": length}
            if unfinished or (result := self.store.graded(key)) is None:
                result = key | summarise(self.task, examples.rows, self.store.completions(file, examples.rows))
            self.store.record(result)
            return result

        return self._on_main(grade)

    def _complete(self, candidate: Candidate, examples: Examples, length: int, file: str, done: int) -> None:
        """The processes take one batch each, and the main one appends them in order."""
        model, state = self._model(candidate), self.state
        size, total = self.options.per_device_eval_batch_size, len(examples.rows)
        label = printable(f"{candidate.name}, {examples.split}, length {length}")
        with tqdm(desc=label, total=total, initial=done, unit="row", disable=not state.is_main_process) as progress:
            for first in range(done - done % size, total, size * state.num_processes):
                start = first + size * state.process_index
                lines = self._decode(model, examples, length, start) if start < total else []
                lines = gather_object(lines)[max(0, done - first) :]
                if state.is_main_process:
                    self.store.append(file, lines)
                progress.update(len(lines))

    def _decode(self, model: Model, examples: Examples, length: int, start: int) -> list[Row]:
        size, config = self.options.per_device_eval_batch_size, self.configs[length]
        batch = slice(start, start + size)
        config = replace(config, seed=config.seed * 1_000_003 + start)
        try:
            decoded = decode(
                model,
                self.tokenizer,
                self.checkpoint.family,
                examples.prompt_ids[batch],
                config,
                self.task.parse_answer,
            )
        except torch.OutOfMemoryError as error:
            raise PapoError(f"per_device_eval_batch_size={size} does not fit at length {length}; lower it.") from error
        return [row | asdict(each) for row, each in zip(examples.rows[batch], decoded, strict=True)]

    def _model(self, candidate: Candidate) -> Model:
        if self._loaded is not None and self._loaded[0] is not candidate:
            self._loaded = None
            gc.collect()  # an adapter's model refers to itself, and two models may not fit
        if self._loaded is None:
            self._loaded = candidate, self.options.load(candidate.checkpoint, self.state.device)
        return self._loaded[1]
