"""Decides which of a run's evaluations can stand for its outcome, and which for its start."""

import os
import re

from trl_papo.report.evaluations import Evaluation
from trl_papo.report.runs import Run

EARLIER = "not of the last weights"


def final_evaluations(run: Run) -> list[Evaluation]:
    """List the results that can be trusted as the run's outcome, the most canonical first.

    They are of its last weights, or they are the test score of the checkpoint that validation rows chose. The run's
    own task comes first, then the fewest departures from a plain `eval`, then test rows, then the training length.
    """

    def rank(each: Evaluation) -> tuple[float, ...]:
        is_other_task = _name(each.settings.get("task")) != _name(run.settings.get("task"))
        is_other_length = each.length != run.settings.get("max_completion_length")
        cost = -each.length, -(each.forward_passes or 0), -each.n
        return is_other_task, each.departures, each.split != "test", is_other_length, *cost

    return sorted((each for each in run.evaluations if not each.is_start and not objection(run, each)), key=rank)


def start_of(run: Run, evaluation: Evaluation) -> Evaluation | None:
    """Find the starting model's result on the same rows, under the same scorer and decoder."""
    alike = [each for each in run.evaluations if each.is_start and each.basis == evaluation.basis]
    fair = [each for each in alike if not objection(run, each)]
    return min(fair, key=lambda each: each.folder != evaluation.folder, default=None)


def objection(run: Run, each: Evaluation) -> str | None:
    """Say why a result can stand neither for the run's start nor for its outcome, or give None if it can."""
    if each.is_foreign or each.step is None:
        return "not of this run's model"
    if each.is_trial:
        return "a trial on the first rows"
    if each.is_stale:
        return "stale, as another version of the code scored it"
    if _is_on_training_rows(run, each):
        return "on rows that the run trained on"
    if each.is_start:
        return None if has_true_start(run) else "of the checkpoint that the run was resumed from"
    if each.step != run.last_step:
        return None if was_chosen(run, each) else EARLIER
    if run.settings.get("load_best_model_at_end") and each.split != "test" and not each.model.startswith("checkpoint-"):
        return "picked as the best on these same rows"
    return None


def has_true_start(run: Run) -> bool:
    """Say whether the model that the records name as the start is not one that this same run had trained."""
    start = str(run.settings.get("starting_adapter") or run.settings.get("model_name_or_path"))
    if (checkpoint := re.search(r"checkpoint-(\d+)/?\Z", start)) is None:
        return True
    return int(checkpoint[1]) != run.first_step and os.path.dirname(start.rstrip("/")) != str(run.folder)


def was_chosen(run: Run, each: Evaluation) -> bool:
    """Say whether this is the test score of the checkpoint that did best on validation, with no training since."""
    scores = {
        other.step: other.score.mean
        for other in run.evaluations
        if (other.folder, other.split, other.decoder) == (each.folder, "validation", each.decoder)
        if other.score and not other.is_start and not other.is_stale
    }
    # `best_checkpoints` may leave out the last weights. Then only the files' times show that training had ended.
    is_current = run.last_step in scores or each.written > run.written
    return each.split == "test" and len(scores) > 1 and scores.get(each.step) == max(scores.values()) and is_current


def _is_on_training_rows(run: Run, each: Evaluation) -> bool:
    """A single file that is named as the test set is scored as a whole."""
    data, trained = each.settings.get("dataset_name"), run.settings.get("train_rows")
    is_whole = each.split == "test" and not each.settings.get("dataset_test_split") and trained and each.n >= trained
    return bool(is_whole and data and data == run.settings.get("dataset_name") and os.path.isfile(data))


def _name(task: str | None) -> str:
    return os.path.basename(task or "")
