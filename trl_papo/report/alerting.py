"""Says in the terminal, while a run trains, what the rules of `alarms.py` find."""

import logging
import warnings
from pathlib import Path

from transformers import TrainerCallback, TrainerState, TrainingArguments

from trl_papo.report.alarms import Alarm, alarms
from trl_papo.report.runs import LogLine
from trl_papo.runs.folder import RunFolder
from trl_papo.runs.storage import finite

logger = logging.getLogger(__name__)

_GROWTH = 1.02  # the rules read the whole log, so they run only when it has grown by this factor


class Alerting(TrainerCallback):
    """Warns of each alarm once, on the main process. It reads the trainer's own log, which checkpoints hold."""

    def __init__(self) -> None:
        self._log: list[LogLine] = []
        self._said: set[str] = set()
        self._settings: dict[str, object] | None = None  # None except on the main process, while it trains

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, *_: object, **__: object) -> None:
        self._log, self._said, self._settings = [], set(), vars(args) if state.is_world_process_zero else None
        self._new(args, state)  # these were said before the checkpoint that is resumed

    def on_log(self, args: TrainingArguments, state: TrainerState, *_: object, **__: object) -> None:
        if len(state.log_history) >= len(self._log) * _GROWTH:
            self._say(args, state)

    def on_save(self, args: TrainingArguments, state: TrainerState, *_: object, **__: object) -> None:
        self._say(args, state)

    def on_train_end(self, args: TrainingArguments, state: TrainerState, *_: object, **__: object) -> None:
        self._say(args, state)
        self._settings = None  # a later evaluation may be of other rows

    def _new(self, args: TrainingArguments, state: TrainerState) -> list[Alarm]:
        if self._settings is None or len(state.log_history) == len(self._log):
            return []
        for line in state.log_history[len(self._log) :]:
            numbers = {key: number for key, value in line.items() if (number := finite(value)) is not None}
            self._log.append(LogLine(int(numbers.get("step", state.global_step)), None, numbers))
        checkpoints = list(RunFolder(Path(args.output_dir)).checkpoints)
        new = [alarm for alarm in alarms(self._log, checkpoints, self._settings) if alarm.kind not in self._said]
        self._said.update(alarm.kind for alarm in new)
        return new

    def _say(self, args: TrainingArguments, state: TrainerState) -> None:
        for alarm in self._new(args, state):
            try:
                warnings.warn(alarm.text, stacklevel=1)
            except UserWarning:  # warnings are set to be errors, which would end this process and leave the others
                logger.warning(alarm.text)
