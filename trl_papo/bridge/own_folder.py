"""Holds a run's folder, and saves models so that no two runs mix and no file of the user's is lost."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path

from peft import PeftModel
from torch import Tensor

from trl_papo.bridge.handing_over import HandingOver
from trl_papo.bridge.zero import zero_stage
from trl_papo.errors import PapoError
from trl_papo.replacing import replaced
from trl_papo.runs.folder import RunFolder
from trl_papo.terminal import printable
from trl_papo.training.processes import Processes


class OwnFolder(HandingOver):
    """`Trainer` writes a model's files over whatever lies in the folder, also while another run trains there."""

    _holds_folder = False
    _left_start: int | None = None  # which start the folder's records were of when this trainer let go of it

    @cached_property
    def _processes(self) -> Processes:
        return Processes(self.accelerator.process_index, self.accelerator.num_processes, self.accelerator.device)

    def _say(self, text: str) -> None:
        self.accelerator.print(printable(text), flush=True)

    @contextmanager
    def _holding_folder(self) -> Iterator[None]:
        """Keep other runs out of `output_dir`. Every process must enter, and may do so again inside."""
        if self._holds_folder:
            yield
            return
        run, processes = RunFolder(Path(self.args.output_dir)), self._processes
        if self.args.save_on_each_node and processes.count > 1:
            raise PapoError("save_on_each_node is not supported: all machines must share output_dir. Leave it unset.")
        processes.share_folder(run.path)
        with ExitStack() as stack:
            with processes.failing_together():
                if processes.is_main:
                    stack.enter_context(run.held())
            self._holds_folder = True
            try:
                yield
            finally:
                self._holds_folder, self._left_start = False, run.latest_start

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        is_adapter = isinstance(self.accelerator.unwrap_model(self.model, keep_torch_compile=False), PeftModel)
        with ExitStack() as stack:
            if is_adapter and zero_stage(self.accelerator) in (0, 1, 2):
                # Every process would copy the frozen base to the host, only for PEFT to drop it.
                stack.enter_context(replaced(self.accelerator, get_state_dict=lambda _: None))
            super().save_model(output_dir, _internal_call)

    def _save(self, output_dir: str | None = None, state_dict: dict[str, Tensor] | None = None) -> None:
        if not self.args.should_save:
            return
        run = RunFolder(Path(output_dir or self.args.output_dir))
        run.path.mkdir(parents=True, exist_ok=True)
        is_own = run.path.resolve() == Path(self.args.output_dir).resolve()
        with ExitStack() as stack:
            try:
                if not (is_own and self._holds_folder):
                    stack.enter_context(run.held())
                    if is_own and self._left_start not in (None, run.latest_start):
                        raise PapoError(f"Another run has trained in {run.path} since this one.")
            except PapoError as error:
                spare = tempfile.mkdtemp(prefix="other-run-", dir=run.path)
                os.chmod(spare, run.path.stat().st_mode)
                self._save(spare, state_dict)
                raise PapoError(f"{error} This trainer's model was saved in {spare} instead.") from error
            with run.saving_model(self.origin.models, self.state.global_step) as folder:
                super()._save(str(folder), state_dict)
                self._hand_over(folder)
