"""Countdown with three numbers up to 12, plus and minus, and one token for each number."""

import random
from itertools import permutations, product

from trl_papo.data.splits import Split
from trl_papo.demo.model import write_model
from trl_papo.demo.pipeline import run_quietly
from trl_papo.jobs.sft import build_sft_trainer
from trl_papo.tasks import Row
from trl_papo.tasks.countdown import Countdown, generate_puzzles

LARGEST, OPERATORS = 12, "+-"
WORDS = (*map(str, range(1, LARGEST + 1)), *OPERATORS, "=", "<answer>", "</answer>")
CANVAS = 8  # two tags, three numbers, two operators and the end of text
_PUZZLES, _HELD_OUT = 792, 150  # held out twice: for validation and for test


class TinyCountdown(Countdown):
    prefill = ""

    def rows(self, split: Split) -> list[Row]:
        """The splits share no puzzle."""
        puzzles = generate_puzzles(_PUZZLES, seed=0, largest=LARGEST, operators=OPERATORS)
        random.Random(0).shuffle(puzzles)
        parts = {"validation": puzzles[:_HELD_OUT], "test": puzzles[_HELD_OUT : 2 * _HELD_OUT]}
        return parts.get(split, puzzles[2 * _HELD_OUT :])

    def prompt(self, row: Row) -> str:
        return f"{' '.join(map(str, sorted(row['nums'], reverse=True)))} = {row['target']}"

    def blind_answers(self, rows: list[Row]) -> list[list[str]]:
        """Every fixed pattern, such as a - b + c, on each row. None of them reads the target."""
        numbers = [sorted(row["nums"], reverse=True) for row in rows]
        return [
            [f"<answer>{own[a]}{first}{own[b]}{second}{own[c]}</answer>" for own in numbers]
            for (a, b, c), (first, second) in product(permutations(range(3)), product(OPERATORS, repeat=2))
        ]

    def format_examples(self, count: int, seed: int) -> list[Row]:
        """Training puzzles with answers that are well formed and random, so they teach the format and no arithmetic."""
        rng, rows, examples = random.Random(seed), self.rows("train"), []
        for row in rng.choices(rows, k=count):
            (a, b, c), (first, second) = rng.sample(row["nums"], 3), rng.choices(OPERATORS, k=2)
            examples.append({"prompt": self.prompt(row), "completion": f"<answer>{a}{first}{b}{second}{c}</answer>"})
        return examples


def teach_the_format(folder, seed, progress):
    """Save in `folder` a new model that knows the answer format and no arithmetic."""
    write_model(folder / "random", WORDS, seed)
    settings = {
        "model_name_or_path": str(folder / "random"),
        "output_dir": str(folder),
        "per_device_train_batch_size": 64,
        "max_steps": 400,
        "learning_rate": 3e-3,
        "warmup_steps": 20,
        "max_completion_length": CANVAS,
        "seed": seed,
        "save_strategy": "no",
        "use_cpu": True,
    }
    run_quietly(build_sft_trainer(settings, TinyCountdown().format_examples(400 * 64, seed)), progress)
