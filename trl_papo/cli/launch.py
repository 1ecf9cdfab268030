"""Starts a command again on several processes, under `accelerate launch`."""

import contextlib
import json
import logging
import os
import signal
import sys
import tempfile
import threading
import time
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from trl_papo.errors import PapoError
from trl_papo.option import Settings

if TYPE_CHECKING:
    from accelerate.commands.config.config_args import ClusterConfig

    from trl_papo.jobs.estimates import Launch

CONFIGS = {path.stem: path for path in sorted(Path(__file__).with_name("accelerate_configs").glob("*.yaml"))}

_SECONDS_TO_SAVE = 1800  # after SIGTERM. torchrun's own 30 s would end a large model's rollouts before the checkpoint
_LAUNCHER_PID, _ERROR_FILE = "_TRL_PAPO_LAUNCHER_PID", "_TRL_PAPO_ERROR_FILE"
SWEEP_PID = "_TRL_PAPO_SWEEP_PID"
_TRAINING_CONFIG_DECIDES = ("MIXED_PRECISION", "GRADIENT_ACCUMULATION_STEPS", "GRADIENT_CLIPPING")


@dataclass
class LaunchOptions:
    accelerate_config: str | None = field(
        default=None,
        metadata={"help": "zero2, zero3, ddp, or an accelerate config file. Unset: zero2 on several processes."},
    )
    num_processes: int | None = field(
        default=None, metadata={"help": "Processes to start. Unset: one for each visible GPU, or one on a CPU."}
    )


def relaunch(command: str, argv: list[str], settings: Settings) -> None:
    """Returns if this process should do the work. Otherwise runs the workers, and exits as they did."""
    if "LOCAL_RANK" in os.environ or "ACCELERATE_DYNAMO_BACKEND" in os.environ:  # `accelerate launch` sets the second
        _become_worker(command)
        return
    name, count = settings.get("accelerate_config"), process_count(settings)
    if name is None and count == 1 and visible_gpus(settings) <= 1 and not settings.get("deepspeed"):
        return
    # `deepspeed` is transformers' own way to name a DeepSpeed config, and needs only the processes.
    plain = command == "eval" or bool(settings.get("deepspeed"))
    if name is None:
        name = "ddp" if plain or count == 1 or not find_spec("deepspeed") else "zero2"
    file, config = _read_config("ddp" if command == "eval" and name in CONFIGS else name)
    if config.distributed_type == "DEEPSPEED":
        if settings.get("deepspeed"):
            raise PapoError(f"deepspeed and accelerate_config={name!r} both configure DeepSpeed; drop one of them.")
        if not find_spec("deepspeed"):
            raise PapoError(f"accelerate_config={name!r} needs DeepSpeed, which is not installed; use ddp.")
    if 0 < (gpus := visible_gpus(settings)) < count / config.num_machines:
        raise PapoError(f"num_processes={count} is more than the {gpus} visible GPUs; lower it or leave it unset.")
    flags = ["--config_file", str(file), "--num_processes", str(count)]
    if config.num_machines == 1 and config.main_process_port is None:
        flags += ["--main_process_port", "0"]  # a free one, so that two runs can share a machine
    _run_workers(flags, [command, *argv])


def process_count(settings: Settings) -> int:
    """How many processes `relaunch` starts for these settings."""
    if (count := settings.get("num_processes")) is not None:
        if count < 1:
            raise PapoError(f"num_processes={count} must be at least 1.")
        return count
    if (name := settings.get("accelerate_config")) is not None and (own := _read_config(name)[1].num_processes) > 0:
        return own
    return max(1, visible_gpus(settings))


def planned_launch(settings: Settings) -> "Launch":
    """Say how the processes would share a run's state, without starting them."""
    from trl_papo.jobs.estimates import Launch

    processes = int(os.environ.get("WORLD_SIZE", 0)) or process_count(settings)
    name, own = settings.get("accelerate_config"), settings.get("deepspeed")
    if name is None and not own:
        return Launch(processes, 2 if processes > 1 and find_spec("deepspeed") else None)
    if name is not None and not own:
        if (config := _read_config(name)[1]).distributed_type != "DEEPSPEED":
            return Launch(processes)
        if not (own := (given := config.deepspeed_config or {}).get("deepspeed_config_file")):
            devices = (str(given.get(f"offload_{part}_device")).lower() for part in ("param", "optimizer"))
            return Launch(processes, given.get("zero_stage", 2), *(device != "none" for device in devices))
    try:
        zero = (own if isinstance(own, dict) else json.loads(Path(str(own)).read_bytes())).get("zero_optimization", {})
    except (OSError, ValueError, AttributeError) as error:
        raise PapoError(f"The DeepSpeed config {own!r} cannot be read: {error}") from error
    if (stage := zero.get("stage", 0)) not in range(4):
        raise PapoError(f"The DeepSpeed config {own!r} has the stage {stage!r}; write 0, 1, 2 or 3, without quotes.")
    places = ((zero.get(f"offload_{part}") or {}).get("device", "none") for part in ("param", "optimizer"))
    return Launch(processes, stage, *(place != "none" for place in places))


def leave_to_launcher(message: str | None = None) -> bool:
    """Whether `relaunch` started this process. Then the launcher says why the run ended, once for all its workers."""
    if (file := os.environ.get(_ERROR_FILE)) is None or os.environ.get(_LAUNCHER_PID) != str(os.getppid()):
        return False
    if message is not None:
        try:
            own = Path(f"{file}.{os.getpid()}")
            own.write_text(message, encoding="utf-8", errors="backslashreplace")
            if not os.path.exists(file):
                own.replace(file)  # whole or absent, however many workers fail at once
        except OSError:  # the disk is full
            return False
    return True


def end_with_sweep() -> None:
    """If a sweep started this process, end when the sweep is killed, so that its devices are free for the next."""
    if sweep := os.environ.pop(SWEEP_PID, None):
        threading.Thread(target=_end_with, args=(int(sweep),), daemon=True).start()


def visible_gpus(settings: Settings) -> int:
    """Count the GPUs that a run with these settings may use."""
    import torch

    return 0 if settings.get("use_cpu") or not torch.accelerator.is_available() else torch.accelerator.device_count()


def _read_config(name: str) -> tuple[Path, "ClusterConfig"]:
    import yaml
    from accelerate.commands.config.config_args import load_config_from_file

    file = CONFIGS.get(name) or Path(name).expanduser()
    if not file.is_file():
        raise PapoError(f"accelerate_config={name!r} is neither a file nor one of: {', '.join(CONFIGS)}.")
    try:
        config = load_config_from_file(str(file))
    except (OSError, ValueError, TypeError, AttributeError, yaml.YAMLError) as error:
        raise PapoError(f"accelerate_config={name!r} is not a config file of accelerate: {error}") from error
    kind = config.distributed_type.value
    if kind != "DEEPSPEED" and (not kind.startswith("MULTI_") or kind == "MULTI_CPU"):
        raise PapoError(
            f"accelerate_config={name!r} has distributed_type {kind}; use DEEPSPEED, or MULTI_GPU for DDP. Both also "
            "run on CPU processes."
        )
    return file, config


def _become_worker(command: str) -> None:
    for name in _TRAINING_CONFIG_DECIDES:
        os.environ.pop(f"ACCELERATE_{name}", None)
    if command == "eval":
        os.environ.pop("ACCELERATE_USE_DEEPSPEED", None)
    if launcher := os.environ.get(_LAUNCHER_PID):
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python's handler cannot run while it waits for another process
        threading.Thread(target=_end_with, args=(int(launcher),), daemon=True).start()


def _end_with(launcher: int) -> None:
    """Workers have sessions of their own. Left behind by a killed launcher, they would write into a restarted run."""
    while os.getppid() == launcher:
        time.sleep(0.2)
    os.kill(os.getpid(), signal.SIGKILL)


def _run_workers(flags: list[str], arguments: list[str]) -> NoReturn:
    from accelerate.commands.launch import launch_command, launch_command_parser
    from torch.distributed.elastic.multiprocessing.api import SignalException
    from torch.distributed.elastic.multiprocessing.errors import ChildFailedError

    args = launch_command_parser().parse_args([*flags, "--mixed_precision", "no", "--module", "trl_papo"])
    args.training_script_args = arguments
    os.environ.setdefault("TORCH_ELASTIC_SHUTDOWN_TIMEOUT", str(_SECONDS_TO_SAVE))
    logging.disable(logging.ERROR)  # torchrun's account of each signal and exit
    with tempfile.TemporaryDirectory(prefix="trl-papo-") as folder:
        error_file = Path(folder, "error")
        os.environ.update({_LAUNCHER_PID: str(os.getpid()), _ERROR_FILE: str(error_file)})
        status: str | int | None = 0
        try:
            launch_command(args)
        except SystemExit as stop:  # on a signal
            status = stop.code
        except SignalException as stop:  # which older versions of accelerate let through
            status = 128 + stop.sigval
        except ChildFailedError as error:
            # torchrun ends the others with SIGTERM once one has failed.
            rank, failure = min(error.failures.items(), key=lambda item: (item[1].exitcode == -15, item[1].timestamp))
            status = failure.exitcode if failure.exitcode > 0 else 128 - failure.exitcode
            if failure.exitcode < 0 and -failure.exitcode not in (signal.SIGINT, signal.SIGTERM):
                hint = " Did the machine run out of memory?" * (-failure.exitcode == signal.SIGKILL)
                print(f"trl-papo: process {rank} was ended by {failure.signal_name()}.{hint}", file=sys.stderr)
        with contextlib.suppress(FileNotFoundError):
            if message := error_file.read_text(encoding="utf-8"):
                raise PapoError(message)
    if status == 128 + signal.SIGINT:
        raise KeyboardInterrupt
    raise SystemExit(status)
