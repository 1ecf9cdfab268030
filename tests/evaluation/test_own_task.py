"""A user's own rewards and tasks, from training to a score, with the run remembering how it was trained."""

import json
import re
import shutil
import sys
from pathlib import Path

import pytest

from tests.evaluation.support import forbid_loading, run, write_questions
from tests.rows import write_rows
from tests.shared import ROOT
from trl_papo.cli import generate
from trl_papo.evaluation.ranking import best_steps
from trl_papo.tasks import TaskOptions, prompt_rows

CODE = """
from trl_papo.tasks import Grade, Task


def code_of(completions, code, **_):
    return [int(each) for each in code]


async def even_only(prompts, completions, completion_ids, code, **_):
    return [None if int(each) % 2 else len(ids) / len(ids) for each, ids in zip(code, completion_ids)]


def steps(predictions, **_):
    return [len(each) for each in predictions]


def raises(completions, **_):
    return {}["x"]


class Parity(Task):
    template = "is {code} odd"

    def read_row(self, record):
        return {"code": int(record.values["code"])}

    def rewards(self):
        return [code_of]

    def grade(self, rows, completions):
        return [Grade(1.0, row["code"] % 2) for row in rows]

    def parse_answer(self, completion):
        return completion
"""
SMALL = {"max_completion_length": 4, "diffusion_steps": 4, "num_generations": 2, "per_device_train_batch_size": 2}
OWN = {"dataset_name": "rows.csv", "prompt_template": "say {code}", "validation_size": 4}
REWARDS = {"reward_funcs": ["my-code/mine.py:code_of", "my-code/mine.py:even_only"], "reward_weights": [1, 10]}


@pytest.fixture
def train(llada, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("my-code").mkdir()
    Path("my-code/mine.py").write_text(CODE)
    Path("rows.csv").write_text("code\n" + "".join(f"{n:03}\n" for n in range(12)))

    def train(status=0, **settings):
        usual = {"model_name_or_path": llada, "output_dir": tmp_path / "run", "max_steps": 1, **SMALL}
        assert run("train", **usual | settings) == status
        return tmp_path / "run"

    return train


def results(folder):
    return json.loads((folder / "results.json").read_text())["results"]


def lines(file):
    return [json.loads(line) for line in file.read_text().splitlines()]


def test_a_run_is_scored_by_its_rewards_on_its_held_out_rows_from_any_folder(train, tmp_path, monkeypatch, capsys):
    folder, held = train(**OWN, **REWARDS), prompt_rows(TaskOptions(**OWN), "validation")
    monkeypatch.chdir(folder)
    assert run("eval", model_name_or_path=folder, with_start=True) == 0
    (start, result), codes = results(folder / "eval/rewards"), [int(row["code"]) for row in held]
    even = sum(code % 2 == 0 for code in codes)
    assert (start["model"], result["split"], result["length"], result["forward_passes"]) == (
        "start",
        "validation",
        4,
        4,
    )
    assert result["rewards"]["code_of"]["mean"] == sum(codes) / 4 and result["rewards"]["even_only"]["n"] == even
    assert result["reward"]["low"] < result["reward"]["mean"] == (sum(codes) + 10 * even) / 4 < result["reward"]["high"]
    saved = folder / "eval/rewards/checkpoint-1-validation-4.jsonl"
    assert [line["prompt"] for line in lines(saved)] == [row["prompt"] for row in held]

    monkeypatch.chdir(tmp_path)
    capsys.readouterr()
    assert run("score", json=[saved], **REWARDS) == 0
    assert json.loads(capsys.readouterr().out)["reward_means"] == result["rewards"]


def test_flags_override_the_run_and_its_held_out_rows_stay_the_same(train):
    folder, held = train(**OWN, **REWARDS), prompt_rows(TaskOptions(**OWN), "validation")
    flags = {"prompt_template": "or {code}", "lengths": 6, "reward_funcs": "my-code/mine.py:steps", "output_dir": "out"}
    assert run("eval", model_name_or_path=folder / "checkpoint-1", **flags) == 0
    assert [line["prompt"] for line in lines(Path("out/validation-6.jsonl"))] == [f"or {row['code']}" for row in held]
    (result,) = results(Path("out"))
    assert result["reward"]["mean"] == result["forward_passes"] > 0


def test_trained_rows_never_pass_for_held_out_ones(train, capsys):
    folder = train(**OWN, **REWARDS)
    shutil.copy("rows.csv", "copy.csv")
    assert run("eval", model_name_or_path=folder, dataset_name="copy.csv", dry_run=True) == 0
    assert "trained on most rows of copy.csv" in capsys.readouterr().err
    Path("rows.csv").write_text("code\n99\n" + Path("copy.csv").read_text().partition("\n")[2])
    assert run("eval", model_name_or_path=folder) == 2 and "no longer gives the prompts" in capsys.readouterr().err
    assert run("eval", model_name_or_path=folder, validation_dataset_name="copy.csv") == 0
    assert results(folder / "eval/rewards")[0]["n"] == 4


def test_a_task_of_ones_own_works_in_every_command(train, capsys):
    folder = train(task="my-code/mine.py:Parity", dataset_name="rows.csv", validation_size=4, max_steps=2, save_steps=1)
    Path("test.csv").write_text("code\n101\n103\n105\n106\n")
    assert run("eval", model_name_or_path=folder, dataset_name="test.csv") == 0
    *chosen_on, test = results(folder / "eval/parity")
    assert [each["n"] for each in chosen_on] == [4, 4] and (test["length"], test["verified"]["accuracy"]) == (4, 0.75)
    assert json.loads((folder / "eval/parity/results.json").read_text())["settings"]["prefill"] == ""
    capsys.readouterr()
    assert run("score", json=[folder / "eval/parity/checkpoint-2-test-4.jsonl"], task="my-code/mine.py:Parity") == 0
    assert json.loads(capsys.readouterr().out)["rewards"] == [101, 103, 105, 106]


def test_a_benchmark_keeps_its_runs_wording_and_a_dry_run_counts_the_work(train, monkeypatch, capsys):
    data = {"dataset_name": write_questions(Path("a.jsonl"), range(9)), "validation_size": 3, "save_steps": 1}
    folder = train(task="gsm8k", prompt_template="my {question}", system_prompt="be brief", max_steps=3, **data)
    forbid_loading(monkeypatch)
    capsys.readouterr()
    assert run("eval", model_name_or_path=folder, checkpoints=[1, "last"], dry_run=True) == 0
    said = capsys.readouterr().out
    assert "| be brief<eot>user\n  | my q " in said and "Checkpoints: 1, 3" in said and not (folder / "eval").exists()
    assert f"18 completions at length 128, 256, 512; up to {2 * (64 + 128 + 256)} forward passes" in said
    assert run("eval", model_name_or_path=folder, best_checkpoints=2, dry_run=True) == 2  # it logged too seldom
    assert run("eval", model_name_or_path=folder, checkpoints=7) == 2 and "are: 1, 2, 3" in capsys.readouterr().err


def test_checkpoints_are_ranked_by_held_out_scores_where_enough_have_one(tmp_path):
    log = [{"step": step, "reward": reward, "loss": reward} for step, reward in enumerate([9, 1, 2, 2, 3, 3], start=1)]
    log += [{"step": 4, "eval_accuracy": 0.5}, {"step": 5, "eval_accuracy": 0.9}]
    (tmp_path / "trainer_state.json").write_text(json.dumps({"log_history": log}))
    assert (best_steps(tmp_path, [2, 4, 6], 1), best_steps(tmp_path, [2, 4, 6], 2)) == ([4], [6, 2])


@pytest.mark.parametrize(("as_chat", "fed"), [(False, "say 1"), (True, "user\nsay 1<eot>assistant\n")])
def test_generate_feeds_a_prompt_as_training_did(train, monkeypatch, as_chat, fed):
    folder, real, seen = train(**OWN, **REWARDS, as_chat=as_chat), generate.decode, []
    monkeypatch.setattr(generate, "decode", lambda *args: seen.append(args[1].decode(args[3][0])) or real(*args))
    assert run("generate", model_name_or_path=folder, prompt="say 1", max_completion_length=2) == 0
    assert seen == [fed]


@pytest.mark.parametrize(("as_chat", "times"), [("null", 1), (False, 0), (True, 0)])
def test_a_chat_model_that_is_given_plain_prompts_says_so_once(train, capsys, as_chat, times):
    train(**OWN, **REWARDS, as_chat=as_chat)
    assert capsys.readouterr().err.count("--as_chat true") == times


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"reward_funcs": "my-code/mine.py:raises"}, "mine.py, line 18, in raises"),
        ({"reward_funcs": "my-code/mine.py:raises", "dry_run": True}, "mine.py, line 18, in raises"),
        ({"reward_funcs": "my-code/mine.py:code_off"}, "Did you mean 'code_of'?"),
        ({"reward_funcs": "my-code/mine.py"}, "path/file.py:name"),
        ({"reward_funcs": "my-code/none.py:a"}, "No such file"),
        ({"reward_funcs": "json.py:a"}, "json.py, line 2"),
        ({**REWARDS, "dataset_columns": "code=Code"}, "`--dataset_columns 'Code=code'`"),
        ({"task": "my-code/mine.py:Parity", "dataset_name": "bad.jsonl"}, "mine.py, line 25, in read_row"),
        ({"task": "my-code/mine.py:code_of"}, "A reward goes in reward_funcs"),
        ({**REWARDS, "report_to": "comet_ml", "dry_run": True}, "pip install comet_ml"),
    ],
)
def test_a_fault_in_a_users_code_is_one_line_that_points_to_it(train, capsys, settings, message):
    Path("json.py").write_text("import json\njson.loads('')\n")
    write_rows(Path("bad.jsonl"), [{"kode": 1}])
    train(2, **OWN | settings)
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("trl-papo train: error: ") and message in last


def test_a_reward_model_scores_saved_completions_as_it_does_in_training(train, checkpoints, tmp_path, capsys):
    from transformers import AutoModelForSequenceClassification

    from tests.tiny import make_trainer

    shutil.copytree(checkpoints["bert"], "judge")
    AutoModelForSequenceClassification.from_pretrained("judge", num_labels=1).save_pretrained("judge")
    trainer, rows = make_trainer(checkpoints["llada"], "run", "./judge"), [{"prompt": "say "}, {"prompt": "and so "}]
    trained = trainer._calculate_rewards(rows, ["say ", "and so "], ["12", "12"], [[1, 2], [1, 2]])[:, 0].tolist()
    file = write_rows(Path("saved.jsonl"), [row | {"completion": "12"} for row in rows])
    capsys.readouterr()
    assert run("score", json=[file], reward_funcs="./judge") == 0
    assert json.loads(capsys.readouterr().out)["rewards"] == pytest.approx(trained, abs=1e-5)


def test_an_adapter_is_evaluated_on_a_4_bit_base(settings, llada, tmp_path, monkeypatch):
    from tests.evaluation.support import write_adapter
    from trl_papo.evaluation import runner

    real, kinds = runner.decode, set()

    def decode(model, *args, **kwargs):
        kinds.update(type(module).__name__ for module in model.modules())
        return real(model, *args, **kwargs)

    monkeypatch.setattr(runner, "decode", decode)
    settings["model_name_or_path"] = write_adapter(llada, tmp_path / "adapter")
    assert run("eval", **settings, load_in_4bit=True) == 0 and "Linear4bit" in kinds
    assert run("eval", **settings) == 2  # other weights, so not the same results


@pytest.mark.parametrize(
    ("page", "setting", "name"), [("tasks", "reward_funcs", "names_the_city"), ("extending", "task", "Capitals")]
)
def test_the_manuals_examples_reward_a_right_reply_to_a_chat(capsys, page, setting, name):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / f"{page}.md").read_text(), flags=re.DOTALL)
    Path("mine.py").write_text(next(block for block in blocks if name in block))
    row = {"prompt": [{"role": "user", "content": "Of Peru?"}], "country": "Peru", "city": "Lima"}
    file = write_rows(Path("saved.jsonl"), [row | {"completion": text} for text in ("Lima.", "Quito")])
    assert run("score", json=[file], **{setting: f"mine.py:{name}"}) == 0
    assert json.loads(capsys.readouterr().out)["rewards"] == [1, 0]


def test_one_model_is_scored_on_both_splits_if_it_has_both(train):
    Path("test.csv").write_text("code\n20\n21\n")
    asked = {"dataset_name": "test.csv", "with_start": True, "with_validation": True}
    assert run("eval", model_name_or_path=(folder := train(**OWN, **REWARDS)), **asked) == 0
    found = [(each["split"], each["model"], each["n"]) for each in results(folder / "eval/rewards")]
    assert found == [
        (split, model, n) for split, n in (("validation", 4), ("test", 2)) for model in ("start", "checkpoint-1")
    ]
    assert run("eval", model_name_or_path=folder, **asked, validation_dataset_name="test.csv", output_dir="out") == 0
    assert [each["split"] for each in results(Path("out"))] == ["test", "test"]
