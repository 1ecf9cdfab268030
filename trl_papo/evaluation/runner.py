"""Runs an evaluation: decodes what is not saved yet, grades it, and chooses among checkpoints.

Rows are decoded and saved a *stretch* of several batches at a time, so that a finished row's place can go to the next.
A row's noise follows from the seed and its number, whichever process takes it and however often the run was
interrupted. Only the main process reads or writes the folder.
"""

import contextlib
import gc
import math
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta
from typing import TypeVar

import torch
from accelerate import PartialState
from accelerate.utils import broadcast_object_list, gather_object
from tqdm import tqdm

from trl_papo.errors import PapoError
from trl_papo.evaluation.candidates import Candidate, unless_deleted
from trl_papo.evaluation.decoding import decode
from trl_papo.evaluation.paces import Pace
from trl_papo.evaluation.plan import EvalPlan, Point
from trl_papo.evaluation.scoring import merit
from trl_papo.evaluation.splits import Examples
from trl_papo.evaluation.weight_digests import WeightDigests
from trl_papo.models.adapters import Model
from trl_papo.option import Settings
from trl_papo.runs.results import WEIGHTS_OF, Digest, Result, Store, decoding_name, table_order
from trl_papo.sampling.cache_gap import BATCHES_IN_EVAL, CacheWatch
from trl_papo.tasks import Row
from trl_papo.terminal import printable
from trl_papo.training.transcriber import Transcriber

T = TypeVar("T")

_GRADING_TIME = timedelta(hours=6)  # the other processes wait while the main one runs a test set's code
_MOST_BATCHES = 8  # in a stretch. An interruption loses the stretch in hand
# These change no completion, or else a digest shows it.
_FREE_SETTINGS = {"lengths", "dataset_name", "validation_dataset_name", "unsafe_no_sandbox", "code_executor"}
_FREE_SETTINGS |= {"task", "reward_funcs", "reward_weights", "as_chat", "skip_unreadable_rows", "decodings"}


class _Deleted(Exception):
    """The folder of the candidate in `args` is gone."""


class Evaluation:
    def __init__(self, plan: EvalPlan) -> None:
        self.plan, self.options, self.settings = plan, plan.options, dict(plan.settings)
        self.state = PartialState(cpu=plan.on_cpu, timeout=_GRADING_TIME)
        self.store = Store(plan.folder, plan.task.name)
        self._loaded: tuple[Candidate, Model] | None = None
        self._cache_watch, self._transcriber = CacheWatch(), Transcriber(plan.tokenizer)

    def run(self) -> list[Result]:
        """The results that the plan asks for, in the table's order."""
        plan = self.plan
        with self.store.held() if self.state.is_main_process else contextlib.nullcontext():
            stored = self._on_main(self.store.stored_settings)
            self._keep_stored_dtype(stored)
            self._join_stored_paces(stored)
            is_exact = self.settings["dtype"] == "float32" and not plan.decoding.is_random
            is_exact &= plan.checkpoint.family.masks
            free = _FREE_SETTINGS | {"per_device_eval_batch_size"} if is_exact else _FREE_SETTINGS
            self._on_main(lambda: self.store.begin(self.settings, free, self._digests(), plan.scoring.holds))
            candidates = plan.candidates
            while True:
                # Each process has listed the checkpoints itself, while training may have been adding to them.
                listed = gather_object([[each.name for each in candidates]])
                candidates = [each for each in candidates if all(each.name in names for names in listed)]
                if not candidates:
                    raise PapoError(f"The models in {self.options.model_name_or_path} have been deleted meanwhile.")
                try:
                    return sorted(self._results(candidates), key=table_order)
                except _Deleted as deleted:
                    (gone,) = deleted.args
                    if gone not in candidates:
                        raise PapoError(
                            f"The starting model, {gone.checkpoint.sources[0]}, has been deleted."
                        ) from None
                    warnings.warn(f"{gone.name} has been deleted meanwhile, and is left out.", stacklevel=1)
                    candidates.remove(gone)

    def _results(self, candidates: list[Candidate]) -> list[Result]:
        plan, results = self.plan, []
        chosen = dict.fromkeys(plan.configs, candidates[0].name)
        if plan.validation is not None:
            scored = [(n, self._score(each, plan.validation, n)) for each in candidates for n in plan.configs]
            chosen = {point: result["model"] for point, result in sorted(scored, key=lambda pair: merit(pair[1]))}
            results = [result for _, result in scored]
        if plan.test is not None:
            for each in reversed(candidates):  # the last is still in memory
                results += [self._score(each, plan.test, n) for n in plan.configs if chosen[n] == each.name]
        for split in plan.start_splits:
            results += [self._score(each, split, n) for each in plan.start for n in plan.configs]
        return results

    def _keep_stored_dtype(self, stored: Settings) -> None:
        """Where a config names no dtype, stored results may have been made in float32. They go on as they began."""
        guessed = self.options.dtype == "auto" and self.plan.checkpoint.family.config.dtype is None
        if guessed and stored.get("dtype") == "float32" != self.settings["dtype"]:
            warnings.warn(
                f"{self.store.folder} was begun in float32, and goes on so. Set another output_dir for the weights' "
                f"own {self.settings['dtype']}, which takes half the memory.",
                stacklevel=2,
            )
            self.options, self.settings["dtype"] = replace(self.options, dtype="float32"), "float32"

    def _join_stored_paces(self, stored: Settings) -> None:
        """In a folder of several paces, the settings keep the first command's, whose files have no suffix."""
        if len(self.plan.paces) > 1 or "decodings" in stored:
            first = Pace.of(stored)
            known = map(Pace.of, stored.get("decodings", [stored] if stored else []))
            self.settings |= vars(first) | {
                "decodings": [pace.named for pace in dict.fromkeys([*known, *self.plan.paces])],
                "lengths": {length: own | {"steps": None} for length, own in self.settings["lengths"].items()},
            }

    def _digests(self) -> dict[str, Digest]:
        digests = {f"{each.split} data or prompts": each.digest() for each in reversed(self.plan.splits)}
        weights = WeightDigests()
        for each in self.plan.candidates + self.plan.start:
            with unless_deleted(each.checkpoint.sources[0]):
                digests[WEIGHTS_OF + each.name] = weights.of(each.checkpoint)
        return digests

    def _on_main(self, work: Callable[[], T]) -> T:
        return broadcast_object_list([work() if self.state.is_main_process else None])[0]

    def _score(self, candidate: Candidate, examples: Examples, point: Point) -> Result:
        (length, pace), scoring, samples = point, self.plan.scoring, examples.repeated(self.options.num_generations)
        key: Result = {"model": candidate.name, "step": candidate.step, "split": examples.split, "length": length}
        key |= {"decoding": pace.named} if pace.named and "decodings" in self.settings else {}
        file = f"{candidate.prefix}{examples.split}-{length}{pace.suffix * (pace != Pace.of(self.settings))}.jsonl"
        done = self._on_main(lambda: len(self.store.completions(file, samples.rows)))
        if unfinished := done < len(samples.rows):
            label = ", ".join(filter(None, [candidate.name, examples.split, f"length {length}", decoding_name(key)]))
            self._complete(candidate, samples, point, file, done, printable(label))

        def grade() -> Result:
            if unfinished or (result := self.store.graded(key)) is None or not scoring.can_keep(result):
                lines = self._transcriber.marked(self.store.completions(file, samples.rows), samples.prompt_ids)
                result = key | scoring.summary(examples.rows, lines)
            self.store.record(result)
            return result

        return self._on_main(grade)

    def _complete(
        self, candidate: Candidate, examples: Examples, point: Point, file: str, done: int, label: str
    ) -> None:
        """The processes take one stretch each, and the main one appends them in order."""
        model, state = self._model(candidate), self.state
        size, total = self._stretch(len(examples.rows)), len(examples.rows)
        shown = {"disable": not state.is_main_process, "mininterval": 0.1 if sys.stderr.isatty() else 60}
        with tqdm(desc=label, total=total, initial=done, unit="row", **shown) as progress:
            for first in range(done - done % size, total, size * state.num_processes):
                start = first + size * state.process_index
                lines = self._decode(model, examples, point, slice(start, start + size)) if start < total else []
                lines = gather_object(lines)[max(0, done - first) :]
                if state.is_main_process:
                    self.store.append(file, lines)
                progress.update(len(lines))

    def _stretch(self, rows: int) -> int:
        """Count a stretch's rows, so that the processes get even shares. Steps' predictions take too much memory."""
        plan, size = self.plan, self.options.per_device_eval_batch_size
        if plan.decoding.decoder == "tse_vote" or plan.scoring.rewards.read_predictions:
            return size
        batches = math.ceil(rows / size / self.state.num_processes)
        return size * math.ceil(batches / math.ceil(batches / _MOST_BATCHES))

    def _decode(self, model: Model, examples: Examples, point: Point, batch: slice) -> list[Row]:
        plan, size, config = self.plan, self.options.per_device_eval_batch_size, self.plan.configs[point]
        is_first = batch.start < BATCHES_IN_EVAL * size * self.state.num_processes
        try:
            decoded = decode(
                model,
                plan.tokenizer,
                plan.checkpoint.family,
                plan.images.before(examples.rows[batch], examples.prompt_ids[batch]),
                replace(config, seed=config.seed * 1_000_003 + batch.start),
                plan.task.parse_answer,
                keep_predictions=plan.scoring.rewards.read_predictions,
                watch=self._cache_watch if is_first and self.state.is_main_process else None,
                batch_size=size,
            )
        except torch.OutOfMemoryError as error:
            raise PapoError(
                f"per_device_eval_batch_size={size} does not fit at length {point[0]}; lower it."
            ) from error
        lines = list(map(plan.scoring.line, examples.rows[batch], decoded))
        return self._transcriber.marked(lines, examples.prompt_ids[batch])

    def _model(self, candidate: Candidate) -> Model:
        if self._loaded is not None and self._loaded[0] is not candidate:
            self._loaded = None
            gc.collect()  # an adapter's model refers to itself, and two models may not fit
        if self._loaded is None:
            with unless_deleted(candidate.checkpoint.sources[0]):
                self._loaded = candidate, self.options.load(candidate.checkpoint, self.state.device)
        if any(gather_object([self._loaded is None])) or self._loaded is None:
            raise _Deleted(candidate)
        return self._loaded[1]
