import pytest
from accelerate import PartialState

from tests.evaluation.support import write_questions


@pytest.fixture(autouse=True)
def own_folder_and_state(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    PartialState._reset_state()


@pytest.fixture
def settings(llada, tmp_path):
    """A short evaluation of seven rows."""
    return {
        "model_name_or_path": llada,
        "task": "gsm8k",
        "dataset_name": write_questions(tmp_path / "test.jsonl", range(7)),
        "prompt_template": "{question}",
        "lengths": [8],
        "per_device_eval_batch_size": 2,
        "output_dir": tmp_path / "out",
    }
