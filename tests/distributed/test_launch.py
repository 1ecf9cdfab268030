import json
import os
import signal
import socket
import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from tests.distributed.launching import TIMEOUT, accelerate_launch, ended, run, started
from tests.tiny import digits
from trl_papo import load_model
from trl_papo.cli import launch
from trl_papo.errors import PapoError
from trl_papo.runs.checkpoints import last_complete_checkpoint, read_manifest
from trl_papo.sft import MaskedSFTTrainer


@pytest.fixture
def planned(monkeypatch):
    """The config and process count that `relaunch` chooses on a machine with so many GPUs, or None."""

    def plan(gpus, command="train", **settings):
        calls = []
        monkeypatch.setattr(launch, "visible_gpus", lambda _: gpus)
        monkeypatch.setattr(launch, "_run_workers", lambda flags, _: calls.append(flags))
        launch.relaunch(command, [], settings)
        return (os.path.basename(calls[0][1]), int(calls[0][3])) if calls else None

    return plan


def test_every_gpu_is_used_under_zero2_and_a_single_device_runs_plainly(planned):
    assert planned(8) == planned(8, "sft") == ("zero2.yaml", 8)
    assert planned(1) is planned(0) is planned(0, num_processes=1) is None


def test_the_launch_can_be_overridden(planned):
    assert planned(8, accelerate_config="zero3", num_processes=4) == ("zero3.yaml", 4)
    assert planned(0, num_processes=2) == ("zero2.yaml", 2)
    assert planned(8, num_processes=1) == ("ddp.yaml", 1)
    assert planned(8, deepspeed="own.json") == ("ddp.yaml", 8)


def test_eval_uses_no_deepspeed(planned):
    assert planned(8, "eval") == planned(8, "eval", accelerate_config="zero3") == ("ddp.yaml", 8)


def test_a_launched_process_goes_on_and_leaves_precision_to_the_training_config(planned, monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "0")
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", "fp16")
    assert planned(8) is None
    assert "ACCELERATE_MIXED_PRECISION" not in os.environ


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"num_processes": 0}, "at least 1"),
        ({"num_processes": 3}, "more than the 2 visible GPUs"),
        ({"accelerate_config": "zero4"}, "neither a file nor one of: ddp, zero2, zero3"),
        ({"accelerate_config": __file__}, "not a config file of accelerate"),
        ({"accelerate_config": "zero2", "deepspeed": "own.json"}, "both configure DeepSpeed"),
    ],
)
def test_a_launch_that_cannot_work_is_refused(planned, settings, reason):
    with pytest.raises(PapoError, match=reason):
        planned(2, **settings)


def test_several_gpus_in_one_process_are_refused():
    with pytest.raises(PapoError, match="One process sees 2 GPUs"):
        MaskedSFTTrainer(None, None, SimpleNamespace(n_gpu=2), None, None, None, {})


def raises_in_update_two(completions, trainer_state, **_):
    if trainer_state.global_step and os.environ["RANK"] == "1":
        raise KeyError("lost")
    return digits(completions)


def leaves_a_mark(completions, **_):
    Path(os.environ["TRAINING_MARK"]).touch()
    return digits(completions)


@pytest.fixture
def command(llada, tmp_path):
    """The words after `python` or `accelerate launch`, for a tiny run that saves in tmp_path/run."""
    rows = [{"prompt": f"say {number}", "completion": str(number)} for number in range(16)]
    for name, keys in (("train", ["prompt"]), ("sft", ["prompt", "completion"])):
        (tmp_path / f"{name}.jsonl").write_text("\n".join(json.dumps({key: row[key] for key in keys}) for row in rows))

    def words(name, **settings):
        settings = {"max_steps": 2, "per_device_train_batch_size": 2, "save_steps": 1, "use_peft": True, **settings}
        settings |= {"model_name_or_path": llada, "dataset_name": tmp_path / f"{name}.jsonl"}
        settings |= {"output_dir": tmp_path / "run", "disable_tqdm": True}
        if name == "train":
            settings = {
                "num_generations": 4,
                "max_completion_length": 8,
                "reward_funcs": "tests.tiny.digits",
                **settings,
            }
        return ["-m", "trl_papo", name, *(f"--{key}={value}" for key, value in settings.items())]

    return words


def saved_layout(tmp_path):
    layout = read_manifest(last_complete_checkpoint(tmp_path / "run"))["layout"]
    return layout["num_processes"], layout["zero_stage"]


def wait_for(path, process):
    deadline = time.monotonic() + TIMEOUT
    while not path.exists():
        assert process.poll() is None, ended(process)[1]
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.journey
def test_sft_trains_on_two_processes_and_the_config_overrules_the_accelerate_file(command, tmp_path):
    own = launch.CONFIGS["zero2"].read_text() + "mixed_precision: fp16\nnum_processes: 2\n"
    own = own.replace(
        "  zero_stage: 2\n", "  zero_stage: 2\n  gradient_accumulation_steps: 7\n  gradient_clipping: 9.0\n"
    )
    (tmp_path / "own.yaml").write_text(own)
    status, output = run(*command("sft", accelerate_config=tmp_path / "own.yaml", gradient_accumulation_steps=2))
    assert status == 0, output
    assert saved_layout(tmp_path) == (2, 2)
    model = load_model(str(tmp_path / "run"))
    assert all(weight.any() for name, weight in model.named_parameters() if "lora_B" in name)


def test_an_error_on_one_process_is_said_once_with_no_traceback(command):
    status, output = run(*command("train", num_processes=2, reward_funcs=f"{__name__}.raises_in_update_two"))
    assert status == 2, output
    assert output.count("The reward 'raises_in_update_two' failed") == 1, output
    assert "Traceback" not in output


@pytest.mark.journey
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT], ids=lambda stop: stop.name)
def test_a_signal_to_the_launcher_ends_every_process_and_sigterm_saves(command, tmp_path, monkeypatch, stop):
    monkeypatch.setenv("TRAINING_MARK", str(tmp_path / "training"))
    endless = {"max_steps": 100_000, "save_strategy": "no", "reward_funcs": f"{__name__}.leaves_a_mark"}
    with started(*command("train", num_processes=2, **endless)) as process:
        wait_for(tmp_path / "training", process)
        workers = psutil.Process(process.pid).children()
        process.send_signal(stop)
        status, output = ended(process)
    assert status == 128 + stop and "Traceback" not in output, output
    assert len(workers) >= 2 and not psutil.wait_procs(workers, timeout=10)[1]
    if stop == signal.SIGTERM:
        assert saved_layout(tmp_path) == (2, 2)
    else:
        assert output.count("interrupted") == 1


@pytest.mark.journey
def test_two_launchers_joined_over_loopback_train_as_two_machines(command, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    join = ["--num_machines", 2, "--main_process_ip", "127.0.0.1", "--main_process_port", port]
    with ExitStack() as stack:
        launchers = [
            stack.enter_context(started(*accelerate_launch("zero2", *join, "--machine_rank", rank), *command("train")))
            for rank in range(2)
        ]
        for status, output in map(ended, launchers):
            assert status == 0, output
    assert saved_layout(tmp_path) == (2, 2)
    assert json.loads((tmp_path / "run/trainer_state.json").read_text())["global_step"] == 2


def test_separate_output_folders_and_a_deepspeed_config_that_clips_otherwise_are_refused(outcomes):
    for unshared, unclipped in outcomes("zero2", "wrong_launches"):
        assert "file system that all machines share" in unshared
        assert "max_grad_norm=0.2, but DeepSpeed would use" in unclipped


def test_a_worker_ends_when_its_launcher_is_killed():
    worker = "import time, trl_papo.cli.launch as l; l.relaunch('train', [], {}); print(1); time.sleep(60)"
    launcher = (
        "import os, subprocess, sys; "
        f"os.environ.update(LOCAL_RANK='0', {launch._LAUNCHER_PID}=str(os.getpid())); "
        f"subprocess.run([sys.executable, '-u', '-c', {worker!r}])"
    )
    with started("-c", launcher) as process:
        assert process.stdout.readline() == "1\n"
        process.kill()
        process.communicate(timeout=30)  # the pipe closes only once the worker has gone too
