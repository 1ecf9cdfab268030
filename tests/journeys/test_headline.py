"""Where a report has no fair before and after, the command that it gives makes one."""

import shlex
import sys
from pathlib import Path

import pytest

from tests.evaluation.support import write_questions
from tests.tiny import make_trainer
from trl_papo.cli.main import main
from trl_papo.report.runs import read_runs
from trl_papo.report.verdict import verdict

pytestmark = pytest.mark.journey
RUN = "it's a $run"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("graded.py").write_text(
        "def r(completions, **_):\n    return [sum(map(ord, str(c))) % 17 for c in completions]\n"
    )
    Path("rows.csv").write_text("prompt\n" + "".join(f"add {i} and 1\n" for i in range(24)))
    Path("other.csv").write_text("prompt\n" + "".join(f"take {i}\n" for i in range(4)))
    yield
    forget_the_reward()


def forget_the_reward():
    """The next command reads its file again, as a new process would."""
    for name in [name for name in sys.modules if name.rstrip("_") == "graded"]:
        del sys.modules[name]


def train(model, flags="--dataset_name rows.csv --reward_funcs graded.py:r"):
    usual = "--validation_size 4 --bf16 false --max_completion_length 4 --num_generations 4 --max_steps 2 "
    usual += "--per_device_train_batch_size 4 --save_steps 1 --learning_rate 1e-2 --activation_checkpointing false"
    assert main(["train", "--model_name_or_path", str(model), "--output_dir", RUN, *f"{usual} {flags}".split()]) == 0


def evaluate(flags=""):
    assert main(["eval", "--model_name_or_path", RUN, *shlex.split(flags)]) == 0


def said():
    return verdict(read_runs([Path(RUN)])[0])


def follow_the_report(**blanks):
    """Run the report's command, and give the pair that it made."""
    assert said().change is None
    command = said().remedy.command
    for blank, value in blanks.items():
        command = command.replace(blank, value)
    assert main(shlex.split(command)[1:]) == 0
    assert said().change.prompt_blind is not None and said().remedy is None
    return said().change


def folders():
    return sorted(path.name for path in Path(RUN, "eval").iterdir())


def test_a_run_that_was_never_evaluated(llada):
    train(llada)
    assert follow_the_report().after.when == "at update 2"


def test_two_versions_of_a_reward_are_not_set_against_each_other(llada):
    train(llada)
    evaluate("--with_start")
    Path("graded.py").write_text("def r(completions, **_):\n    return [100.0 for _ in completions]  # for any model\n")
    forget_the_reward()
    evaluate()
    change = follow_the_report()
    assert (change.before.mean, change.after.mean, folders()) == (100, 100, ["rewards"])
    assert "does not beat the prompt-blind" in said().cautions[0]


def test_a_trial_in_the_usual_folder_is_left_alone(llada):
    train(llada)
    evaluate("--with_start --limit 2")
    assert "4 held-out problems" in follow_the_report().measure and folders() == ["headline", "rewards"]


def test_an_evaluation_that_training_has_outdated(llada):
    train(llada)
    evaluate("--with_start")
    train(llada, "--dataset_name rows.csv --reward_funcs graded.py:r --max_steps 3 --resume_from_checkpoint true")
    assert follow_the_report().after.when == "at update 3"


@pytest.mark.parametrize(
    "flags",
    [
        '--dataset_name other.csv --temperature 0.7 --seed 3 --num_generations 2 --system_prompt="-it\'s $so"',
        "--diffusion_steps 1 4",
        "--confidence_threshold 0.5 0.9",
    ],
)
def test_the_start_is_added_to_an_evaluation_with_flags_of_its_own(llada, flags):
    train(llada)
    evaluate(flags)
    follow_the_report()
    assert folders() == ["rewards"]


@pytest.mark.parametrize("is_evaluated", [False, True])
def test_a_benchmark_on_a_users_file(llada, is_evaluated):
    data = write_questions(Path("questions.jsonl"), range(16))
    train(llada, f"--task gsm8k --dataset_name {data} --prompt_template {{question}}")
    if is_evaluated:
        evaluate("--lengths 4 8 --prefill ''")
    assert follow_the_report().percent and folders() == ["gsm8k"]


def test_a_scripts_run_is_told_to_name_its_data(llada):
    trainer = make_trainer(str(llada), RUN)
    trainer.train()
    trainer.save_model()
    assert "tests.tiny.digits" in said().remedy.command and "For HELD_OUT_FILE" in said().remedy.advice
    assert "4 test problems" in follow_the_report(HELD_OUT_FILE="other.csv").measure
