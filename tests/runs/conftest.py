from functools import partial
from pathlib import Path

import pytest

from tests.journeys.commands import command
from tests.shared import CHECKPOINTS

REWARD = "def r(completions, **_):\n    return [sum(map(ord, text)) % 17 / 17 for text in completions]\n"
USUAL = {"dataset_name": "rows.csv", "reward_funcs": "reward.py:r", "outcome_only_rewards": "[]", "as_chat": False}
USUAL |= {"max_completion_length": 4, "num_generations": 4, "per_device_train_batch_size": 4, "validation_size": 2}
USUAL |= {"max_steps": 2, "save_steps": 1, "learning_rate": 1e-2, "lr_scheduler_type": "constant", "bf16": False}


@pytest.fixture
def train(tmp_path, monkeypatch):
    """`trl-papo train` into `run`, from a project's folder that has a reward and some rows."""
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    Path("reward.py").write_text(REWARD)
    Path("rows.csv").write_text("prompt,answer\n" + "".join(f"add {n},{n}\n" for n in range(12)))
    return partial(command, "train", **USUAL, model_name_or_path=CHECKPOINTS / "llada", output_dir="run")
