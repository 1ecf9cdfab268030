"""TRL's own rewards, by the names that `trl grpo` gives them."""

import json
import re

import pytest

from tests.evaluation.support import run
from tests.tasks.examples import ROWS, write_rows
from trl_papo.cli.main import main
from trl_papo.errors import PapoError
from trl_papo.tasks import TaskOptions, resolve_reward
from trl_papo.tasks.calling import call_reward

RIGHT, WRONG = "<think>So.</think> \\boxed{18}", "\\boxed{17}"


@pytest.mark.parametrize("prompt", ["How many?", [{"role": "user", "content": "How many?"}]])
@pytest.mark.parametrize(
    ("name", "scores"),
    [
        ("accuracy_reward", [1, 0]),
        ("reasoning_accuracy_reward", [1, 0]),
        ("think_format_reward", [1, 0]),
        ("get_soft_overlong_punishment", [0, -0.5]),
    ],
)
def test_each_scores_replies_to_plain_and_to_chat_prompts(name, scores, prompt):
    rows = [{"prompt": prompt, "solution": 18, "completion_ids": [0] * length} for length in (4, 1152)]
    assert call_reward(resolve_reward(name, TaskOptions()), rows, [RIGHT, WRONG]) == scores


def test_a_tasks_answer_stands_in_for_the_solution(tmp_path, capsys):
    file = write_rows(tmp_path / "a.jsonl", [ROWS["gsm8k"] | {"completion": text} for text in (RIGHT, WRONG)])
    assert main(["score", file, "--task", "gsm8k", "--reward_funcs", "accuracy_reward", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["rewards"] == [1, 0]
    assert main(["score", file, "--reward_funcs", "accuracy_reward"]) == 2
    assert "--dataset_columns 'yours=solution'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "message"), [("acuracy_reward", "'accuracy_reward'?"), ("get_cosine_scaled_reward", "'max_len'")]
)
def test_a_name_that_gives_no_reward_is_refused_with_the_way_out(name, message):
    with pytest.raises(PapoError, match=re.escape(message)):
        resolve_reward(name, TaskOptions())


def test_a_run_trains_on_them_with_no_warning_and_eval_recalls_them(llada, tmp_path, recwarn):
    data = write_rows(tmp_path / "rows.jsonl", [{"prompt": f"{n} + 1", "solution": str(n + 1)} for n in range(4)])
    small = {"max_completion_length": 4, "num_generations": 2, "per_device_train_batch_size": 2, "max_steps": 1}
    own = {"dataset_name": data, "validation_size": 2, "as_chat": False, "output_dir": tmp_path / "run"}
    names = ["accuracy_reward", "get_soft_overlong_punishment"]
    assert run("train", model_name_or_path=llada, reward_funcs=names, **own, **small) == 0
    assert not [each for each in recwarn if "half-formed" in str(each.message)]
    assert run("eval", model_name_or_path=tmp_path / "run", output_dir=tmp_path / "eval") == 0
    result = json.loads((tmp_path / "eval/results.json").read_text())["results"][0]
    assert list(result["rewards"]) == ["accuracy_reward", "soft_overlong_punishment_reward"]
