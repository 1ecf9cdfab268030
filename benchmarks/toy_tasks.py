"""Toy tasks, the training of starting models, and the settings that all runs on them share."""

import random
import warnings
from functools import cache
from pathlib import Path

from trl_papo.demo import pipeline
from trl_papo.demo.model import write_model
from trl_papo.dotted import import_dotted
from trl_papo.jobs.sft import build_sft_trainer
from trl_papo.tasks.sudoku import Sudoku, all_grids, generate_puzzles

STUDY = Path(__file__).resolve().parent.parent / "examples" / "study"
Chain, GradedChain, Order, WORDS = (
    import_dotted(f"{STUDY}/{name}", "task")
    for name in ("chain.py:Chain", "chain.py:GradedChain", "order.py:Order", "toy.py:WORDS")
)
Chain.most_rows = Order.most_rows = {}


class RunningSums(GradedChain):
    """The study's chain, with a teacher who makes no mistakes."""

    def blind_answers(self, rows):
        """No two prompts share an answer, so any right answer is as good as another."""
        return [[self.solve(rows[0]["problem"])] * len(rows)]

    def examples(self):
        return [{"prompt": problem, "completion": self.solve(problem)} for problem in self.problems_of("train")]


@cache
def _puzzles(split):
    """The three splits share no solution grid."""
    grids = random.Random(0).sample(all_grids(), len(all_grids()))
    count, part = {"validation": (200, grids[:40]), "test": (400, grids[40:80]), "train": (8000, grids[80:])}[split]
    return generate_puzzles(count, seed=0, grids=part)


class TinySudoku(Sudoku):
    """The answer is the 16 digits alone: four blocks, one for each row of the grid."""

    prefill = ""

    def rows(self, split):
        return _puzzles(split)

    def prompt(self, row):
        return row["puzzle"]

    def blind_answers(self, rows):
        """Every valid grid, given to all rows."""
        return [[grid] * len(rows) for grid in all_grids()]

    def examples(self):
        return [{"prompt": row["puzzle"], "completion": row["solution"]} for row in self.rows("train")]


def train_on_digits(folder, examples, updates, seed=0, words="01234"):
    """SFT of a new model, on answers of digits that are all as long."""
    write_model(folder / "random", words, seed)
    settings = {
        "model_name_or_path": str(folder / "random"),
        "output_dir": str(folder),
        "per_device_train_batch_size": 64,
        "max_steps": updates,
        "learning_rate": 3e-3,
        "warmup_steps": 20,
        "max_completion_length": len(examples[0]["completion"]),
        "seed": seed,
        "save_strategy": "no",
        "use_cpu": True,
    }
    warnings.filterwarnings("ignore", ".*responses are too long")  # the answer fills the canvas, with no stop token
    pipeline.run_quietly(build_sft_trainer(settings, examples), progress=False)


SHARED = {
    "use_cpu": True,
    "bf16": False,
    "save_strategy": "no",
    "per_device_train_batch_size": 64,
    "num_generations": 8,
    "num_iterations": 2,
    "beta": 0.02,
    "activation_checkpointing": False,
    "logging_steps": 4,
    "outcome_only_rewards": [],
}
