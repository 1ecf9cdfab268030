"""Training pays nothing for an answer inside a thought that the prompt opened."""

import json

import pytest
from datasets import Dataset
from trl.chat_template_utils import qwen3_template

from tests.evaluation.support import write_questions
from tests.journeys.commands import command
from tests.thinking import CLOSE, write_thinker
from tests.tiny import logged, make_trainer
from trl_papo.models import load_tokenizer
from trl_papo.sampling import Trajectory

SIZES = {"max_steps": 1, "max_completion_length": 4, "num_generations": 2, "per_device_train_batch_size": 2}


@pytest.mark.journey
@pytest.mark.parametrize("opens", [False, True])
def test_rewards_process_rewards_and_accuracy_read_only_the_reply(opens, checkpoints, tmp_path):
    model = write_thinker(checkpoints["bert"], 7, tmp_path / "model", opens)
    data = {"task": "gsm8k", "dataset_name": write_questions(tmp_path / "rows.jsonl", [7777] * 8), "validation_size": 2}
    logging = {"logging_steps": 1, "eval_strategy": "steps", "eval_steps": 1, "reward_funcs": "gsm8k_correctness"}
    command("train", model_name_or_path=model, output_dir=tmp_path / "run", **data, **logging, **SIZES)
    log = json.loads((tmp_path / "run" / "trainer_state.json").read_text())["log_history"]
    last = {key: value for line in log for key, value in line.items()}
    keys = ("reward", "process_reward", "eval_reward", "eval_accuracy")
    assert [last[key] for key in keys] == ([0, 0, 0, 0] if opens else [2, 2, 2, 1])


@pytest.mark.journey
@pytest.mark.parametrize("parsed", [False, True])
@pytest.mark.parametrize(("ids", "reward"), [([8, 8, CLOSE, 7], 2), ([7, CLOSE, 8, 8], 0), ([0, 0, 0, 7], 0)])
def test_a_reward_reads_the_reply_whether_or_not_trl_parses_it(parsed, ids, reward, checkpoints, tmp_path, monkeypatch):
    model = write_thinker(checkpoints["bert"], 7, tmp_path / "model")
    tokenizer = load_tokenizer(model)
    if parsed:
        tokenizer.response_template = qwen3_template | {"start_anchor": "assistant\n"}
    monkeypatch.setattr(Trajectory, "completion_ids", property(lambda self: [ids] * len(self.tokens)))
    rows = Dataset.from_list([{"prompt": [{"role": "user", "content": "q"}], "answer": "7"}] * 2)
    trainer = make_trainer(
        model, tmp_path / "run", "gsm8k_correctness", train_dataset=rows, processing_class=tokenizer, **SIZES
    )
    trainer.train()
    assert logged(trainer, "reward") == [reward]
