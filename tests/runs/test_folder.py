"""No run costs another its work, and a folder opens as its latest run."""

import json
import shutil
from pathlib import Path

import pytest
from accelerate import PartialState
from peft import LoraConfig, PeftModel

from tests.evaluation.support import forbid_loading, write_adapter, write_questions
from tests.report.runs import write_results
from tests.tiny import digits, largest_difference, make_trainer, trained_weights
from trl_papo import load_model
from trl_papo.cli.main import main
from trl_papo.disk import locked
from trl_papo.errors import PapoError
from trl_papo.jobs.running import train_and_save
from trl_papo.report.runs import read_runs
from trl_papo.runs.folder import RunFolder

pytestmark = pytest.mark.filterwarnings("ignore:.*Nothing is lost")
MINE = {
    "notes.txt": b"mine",
    "eval/score.py": b"mine",
    "runs/other/adapter_config.json": b"mine",
    "logs/1.out": b"mine",
}


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


@pytest.fixture(scope="module")
def finished(checkpoints, tmp_path_factory):
    """A LoRA run with all that a run can hold."""
    folder = tmp_path_factory.mktemp("finished")
    start = write_adapter(checkpoints["llada"], tmp_path_factory.mktemp("start"))
    settings = {"save_strategy": "steps", "save_steps": 1, "log_completions": True, "report_to": "tensorboard"}
    trainer = make_trainer(str(start), folder, beta=0.1, **settings)
    train_and_save(trainer)
    trainer.save_metrics("train", {"loss": 1.0})
    write_results(folder / "eval/gsm8k")
    assert main(["report", str(folder), "--output", str(folder / "report.html")]) == 0
    return folder


@pytest.fixture
def run(finished, tmp_path):
    yield Path(shutil.copytree(finished, tmp_path / "run"))
    PartialState._reset_state()


def test_a_new_run_sets_the_whole_earlier_one_aside_and_leaves_the_users_files(finished, run, llada):
    for name, content in MINE.items():
        (run / name).parent.mkdir(exist_ok=True)
        (run / name).write_bytes(content)
    trainer = make_trainer(llada, run, log_completions=True)
    with pytest.warns(UserWarning, match="held an earlier run.*earlier-1"):
        train_and_save(trainer)
    assert contents(run / "earlier-1") == contents(finished)
    assert MINE.items() <= contents(run).items()

    assert largest_difference(trained_weights(load_model(run)), trained_weights(trainer.model)) == 0
    assert isinstance(load_model(run / "earlier-1"), PeftModel)
    new, old = read_runs([run, run / "earlier-1"])
    assert (len(new.evaluations), len(old.evaluations)) == (0, 1)


def test_a_run_that_fails_before_its_first_update_costs_nothing_and_is_not_kept(finished, run, llada):
    for _ in range(2):
        with pytest.raises(PapoError, match="ZeroDivisionError"):
            make_trainer(llada, run, lambda **_: 1 / 0).train()
    assert contents(run / "earlier-1") == contents(finished) and not (run / "earlier-2").exists()


@pytest.mark.parametrize("resume", [None, True])
def test_weights_with_no_checkpoint_are_not_overwritten(llada, tmp_path, resume):
    train_and_save(make_trainer(llada, tmp_path))
    first = contents(tmp_path)
    train_and_save(make_trainer(llada, tmp_path, seed=1, resume_from_checkpoint=resume))
    assert contents(tmp_path / "earlier-1") == first


def test_results_that_came_before_any_run_stay_for_its_report(llada, tmp_path):
    write_results(tmp_path / "eval/base")
    make_trainer(llada, tmp_path).train()
    assert len(read_runs([tmp_path])[0].evaluations) == 1


def test_a_users_own_readme_is_not_overwritten_by_the_card(llada, tmp_path):
    (tmp_path / "README.md").write_text("# My project")
    train_and_save(make_trainer(llada, tmp_path))
    assert contents(tmp_path / "earlier-1") == {"README.md": b"# My project"}


def test_going_back_to_a_checkpoint_keeps_what_came_after_it(finished, run):
    start = json.loads((run / "records/run.json").read_text())["settings"]["starting_adapter"]
    make_trainer(start, run, beta=0.1).train(str(run / "checkpoint-1"))
    kept, before = contents(run / "earlier-1"), contents(finished)
    assert kept.items() <= before.items()
    assert {"adapter_model.safetensors", "checkpoint-2/optimizer.pt", "records/log.jsonl"} <= kept.keys()
    assert list(RunFolder(run).checkpoints) == [1] and not RunFolder(run).evaluations


@pytest.mark.parametrize("given", ["name", "memory", "adapter", "checkpoint"])
def test_a_run_never_writes_over_the_model_that_it_starts_from(llada, run, tmp_path, given):
    folder = run if given in ("adapter", "checkpoint") else shutil.copytree(llada, tmp_path / "base")
    model = {"memory": load_model(folder), "checkpoint": str(run / "checkpoint-1")}.get(
        given, f"{folder}/../{folder.name}"
    )
    before = contents(folder)
    with pytest.raises(PapoError, match="starts from the model in"):
        make_trainer(model, folder).train()
    assert contents(folder) == before


@pytest.mark.parametrize("command", ["train", "train --dry_run", "sft"])
def test_a_command_refuses_the_models_own_folder_before_weights_load(llada, command, monkeypatch, capsys):
    forbid_loading(monkeypatch)
    assert main([*command.split(), "--task", "gsm8k", "--model_name_or_path", llada, "--output_dir", llada]) == 2
    assert "starts from the model in" in capsys.readouterr().err


def test_saving_another_kind_of_model_into_a_folder_sets_the_first_aside(llada, tmp_path):
    for lora in (LoraConfig(), None, LoraConfig()):
        make_trainer(llada, tmp_path / "run", peft_config=lora).save_model(str(tmp_path / "final"))
        assert isinstance(load_model(tmp_path / "final"), PeftModel) == (lora is not None)
    assert RunFolder(tmp_path / "final/earlier-2").has_model


def test_a_kill_at_any_point_of_the_move_loses_nothing(finished, tmp_path, monkeypatch):
    rename, moves = Path.rename, 0

    def dying(path, target):
        if not left.pop():
            raise KeyboardInterrupt
        return rename(path, target)

    while True:
        run, left = RunFolder(Path(shutil.copytree(finished, tmp_path / str(moves)))), [False] + [True] * moves
        with monkeypatch.context() as patch:
            patch.setattr(Path, "rename", dying)
            try:
                run.make_room_for_run([], None)
                break
            except KeyboardInterrupt:
                moves += 1
        with pytest.raises(PapoError, match="each holds a part"):
            read_runs([run.path])
        with run.held():
            assert contents(run.path) == {f"earlier-1/{name}": content for name, content in contents(finished).items()}
    assert moves > 12


def test_after_such_a_kill_commands_refuse_and_resuming_starts_the_new_run(run, llada, capsys):
    (run / ".moving.json").write_text(json.dumps({"to": "earlier-1", "paths": ["checkpoint-1", "checkpoint-2"]}))
    for command in ("generate --prompt a", "eval --task gsm8k", f"merge --output_dir {run}/merged"):
        assert main([*command.split(), "--model_name_or_path", str(run)]) == 2
        assert "each holds a part" in capsys.readouterr().err
    make_trainer(llada, run).train(True)
    assert "starting from the beginning" in capsys.readouterr().out


@pytest.mark.parametrize(
    "journal", ['{"to": "earlier-1", "paths": ["../mine"]}', '{"to": "/", "paths": []}', "[", "[]"]
)
def test_a_damaged_list_of_moves_moves_nothing(tmp_path, journal):
    (tmp_path / ".moving.json").write_text(journal)
    with pytest.raises(PapoError, match="is damaged"), RunFolder(tmp_path).held():
        pass


def test_a_folder_that_is_in_use_is_refused(finished, run, llada, tmp_path):
    def second_run(completions, **_):
        with pytest.raises(PapoError, match="Another run is training in"):
            second.train()
        return digits(completions)

    second = make_trainer(llada, tmp_path / "live")
    make_trainer(llada, tmp_path / "live", second_run).train()
    with locked(run / "eval/gsm8k", ""), pytest.raises(PapoError, match="An eval is writing to"):
        make_trainer(llada, run).train()
    assert contents(run) == contents(finished)


def test_a_stored_folder_with_a_stale_adapter_is_not_opened_as_the_earlier_run(finished, llada, tmp_path, capsys):
    train_and_save(make_trainer(llada, tmp_path))
    for file in finished.glob("adapter_*"):
        shutil.copy(file, tmp_path)
    for command in ("generate --prompt a", "eval --task gsm8k", f"train --task gsm8k --output_dir {tmp_path}/next"):
        assert main([*command.split(), "--model_name_or_path", str(tmp_path)]) == 2
        assert "an earlier run's adapter" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="holds an adapter and also"):
        load_model(tmp_path)


@pytest.mark.parametrize("command", ["train", "sft"])
def test_a_runs_own_config_repeats_it_from_anywhere(llada, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    Path("rows.csv").write_text("Q,answer\n" + "".join(f'q{n},"so\n#### {n}"\n' for n in range(12)))
    flags = "--task gsm8k --dataset_name rows.csv --dataset_columns Q=question --max_steps 2 --learning_rate 1e-2"
    flags += " --max_completion_length 8 --use_peft --lora_r 2 --hub_token s3cret --lr_scheduler_type constant --seed 5"
    flags += " --reward_funcs tests.tiny.digits soft_format" * (command == "train")
    wording = ["--prompt_template", "no: {question}\n# é\xa0", "--system_prompt", "null "]
    assert main([command, *flags.split(), *wording, "--model_name_or_path", llada, "--output_dir", "first"]) == 0

    monkeypatch.chdir(tmp_path / "first")
    assert main([command, "--config", "records/config.yaml", "--output_dir", "../second"]) == 0
    first, second = (trained_weights(load_model(tmp_path / name)) for name in ("first", "second"))
    assert largest_difference(first, second) == 0 and all(weight.any() for weight in first.values())
    assert not any(b"s3cret" in content for content in contents(Path("records")).values())

    settings = read_runs([Path(".")])[0].settings
    assert (settings["dataset_name"], settings["task"]) == (str(tmp_path / "rows.csv"), "gsm8k")
    assert (settings["prompt_template"], settings["peft_config"]["r"]) == (wording[1], 2)
    if command == "train":
        assert settings["reward_funcs"] == ["tests.tiny.digits", "trl_papo.tasks.gsm8k.soft_format"]


def test_the_records_hold_the_tasks_own_wording_and_a_scripts_rewards(llada, tmp_path, run):
    data = write_questions(tmp_path / "rows.jsonl", range(4))
    flags = f"train --task gsm8k --max_steps 1 --max_completion_length 4 --dataset_name {data}"
    assert main([*flags.split(), "--model_name_or_path", llada, "--output_dir", str(tmp_path / "task")]) == 0
    task, script = (each.settings for each in read_runs([tmp_path / "task", run]))
    assert task["prompt_template"].startswith("Solve this problem.") and len(task["reward_funcs"]) == 5
    assert (script["reward_funcs"], script["train_rows"]) == (["tests.tiny.digits"], 8)
