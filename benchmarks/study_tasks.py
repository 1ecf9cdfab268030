"""The study's two tasks: how each one's starting model is made, and what all runs on it share."""

import time
from dataclasses import dataclass

from running_sums import CheckedSums
from spreadsheet import WORDS, Spreadsheet
from toy_runs import accuracy
from toy_tasks import SHARED, train_on_digits
from transformers import TrainerCallback

from trl_papo import load_model
from trl_papo.models import load_tokenizer
from trl_papo.tasks.base import Task

SLIPS, SFT_UPDATES, SEARCH_SEED, CURVE_ROWS = 0.55, 3000, 100, 200
ROLLOUTS = SHARED["per_device_train_batch_size"]  # in a cycle


@dataclass
class Setup:
    task: Task
    words: list[str]
    canvas: int
    block: int

    @property
    def sizes(self):
        return {"max_completion_length": self.canvas, "block_length": self.block, "diffusion_steps": self.canvas}


SETUPS = {"chain": Setup(CheckedSums(), list("01234"), 16, 4), "order": Setup(Spreadsheet(), WORDS, 12, 12)}


def make_start(folder, name):
    """SFT on a teacher that slips, so that few answers are right. Returns the model's test accuracy."""
    setup, path = SETUPS[name], folder / f"{name}-start"
    train_on_digits(path, setup.task.examples(SLIPS), SFT_UPDATES, words=setup.words)
    return accuracy(load_model(path), load_tokenizer(str(path)), setup.task, setup.task.rows("test"), setup.sizes)


class Curve(TrainerCallback):
    """Greedy accuracy under exact decoding, every few updates, with the clock stopped while it is measured."""

    def __init__(self, setup, split, every, stop_at=2.0):
        self.setup, self.rows, self.every, self.stop_at = setup, setup.task.rows(split)[:CURVE_ROWS], every, stop_at
        self.points, self.seconds = [], 0.0

    def measure(self, model, tokenizer, cycles):
        """Says whether the run may stop."""
        score = accuracy(model, tokenizer, self.setup.task, self.rows, self.setup.sizes)
        self.points.append({"rollouts": cycles * ROLLOUTS, "seconds": self.seconds, "accuracy": score})
        return score >= self.stop_at

    def on_train_begin(self, *_, **__):
        self.resumed = time.perf_counter()

    def on_step_end(self, args, state, control, model, processing_class, **_):
        if state.global_step % self.every == 0:
            self.seconds += time.perf_counter() - self.resumed
            control.should_training_stop |= self.measure(
                model, processing_class, state.global_step // args.num_iterations
            )
            self.resumed = time.perf_counter()


def reached(points, start, target, key):
    """The rollouts or seconds at which a curve first crosses `target`, between two measurements; or None."""
    for before, after in zip([{key: 0, "accuracy": start}, *points], points, strict=False):
        if after["accuracy"] >= target:
            share = (target - before["accuracy"]) / (after["accuracy"] - before["accuracy"])
            return before[key] + share * (after[key] - before[key])
    return None
