"""`Trainer` writes a model's files over whatever lies in the folder, also while another run trains there."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from transformers import TrainingArguments

from trl_papo.errors import PapoError
from trl_papo.runs.folder import RunFolder
from trl_papo.training.processes import Processes


class OwnFolder:
    """Holds a run's folder, and saves models so that no two runs mix and no file of the user's is lost."""

    def __init__(self, args: TrainingArguments, processes: Processes) -> None:
        self._args, self._processes = args, processes
        self._is_held = False
        self._left_start: int | None = None  # which start the folder's records were of when this run let go of it

    @property
    def run(self) -> RunFolder:
        return RunFolder(Path(self._args.output_dir))

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep other runs out of `output_dir`. Every process must enter, and may do so again inside."""
        if self._is_held:
            yield
            return
        run, processes = self.run, self._processes
        if self._args.save_on_each_node and processes.count > 1:
            raise PapoError("save_on_each_node is not supported: all machines must share output_dir. Leave it unset.")
        processes.share_folder(run.path)
        with ExitStack() as stack:
            with processes.failing_together():
                if processes.is_main:
                    stack.enter_context(run.held())
            self._is_held = True
            try:
                yield
            finally:
                self._is_held, self._left_start = False, run.latest_start

    def save_model(self, path: Path, write: Callable[[Path], None], sources: list[str], step: int) -> None:
        """Have `write` fill an empty folder, and put its files in the place of the model at `path`.

        If another run has that place, the model is saved beside it, and the error says where.
        """
        run = RunFolder(path)
        path.mkdir(parents=True, exist_ok=True)
        is_own = path.resolve() == self.run.path.resolve()
        with ExitStack() as stack:
            try:
                if not (is_own and self._is_held):
                    stack.enter_context(run.held())
                    if is_own and self._left_start not in (None, run.latest_start):
                        raise PapoError(f"Another run has trained in {path} since this one.")
            except PapoError as error:
                spare = tempfile.mkdtemp(prefix="other-run-", dir=path)
                os.chmod(spare, path.stat().st_mode)
                self.save_model(Path(spare), write, sources, step)
                raise PapoError(f"{error} This trainer's model was saved in {spare} instead.") from error
            with run.saving_model(sources, step) as folder:
                write(folder)
