"""Keeps processes in step, however their work differs."""

import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import torch
from accelerate.utils import gather, gather_object
from torch import Tensor

from trl_papo.errors import PapoError

_SECONDS_TO_APPEAR = 90  # NFS remembers for up to a minute that a name was not there


def _is_listed(path: Path) -> bool:
    """Reading a folder makes NFS ask its server again, which looking for one name need not."""
    for folder in (path.parent.parent, path.parent):
        with suppress(OSError):
            os.listdir(folder)
    return path.exists()


@dataclass(frozen=True)
class Processes:
    """This process among its processes. Each method but `own` is a collective call. The defaults are a lone process."""

    index: int = 0
    count: int = 1
    device: torch.device = torch.device("cpu")
    _duties: list[Callable[[], None]] = field(default_factory=list, compare=False)

    @property
    def is_main(self) -> bool:
        return self.index == 0

    def own(self, rows: int) -> slice:
        """This process's part of a gathered tensor, when each has given `rows`."""
        return slice(self.index * rows, (self.index + 1) * rows)

    @contextmanager
    def catching_up(self, duty: Callable[[], None]) -> Iterator[None]:
        """Within this block, call `duty` before each collective call. It returns once all processes have come there."""
        self._duties.append(duty)
        try:
            yield
        finally:
            self._duties.pop()

    def _catch_up(self) -> None:
        for duty in self._duties:
            duty()

    def gather(self, tensor: Tensor) -> Tensor:
        """All processes' tensors, joined along the first dimension, on the CPU."""
        self._catch_up()
        return (tensor if self.count == 1 else gather(tensor.to(self.device).contiguous())).cpu()

    def any(self, flag: bool | Tensor) -> bool:
        return bool(self.gather(torch.as_tensor(flag).reshape(1).int()).any())

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """An error in this block, which must make no collective call, is raised on every process, so none waits."""
        if self.count == 1:
            yield
            return
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        said = failure and (str(failure) if isinstance(failure, PapoError) else f"{type(failure).__name__}: {failure}")
        self._catch_up()
        messages = gather_object([said])
        if failure is not None:
            raise failure
        for rank, message in enumerate(messages):
            if message is not None:
                raise PapoError(f"{message} (on process {rank})")

    def share_folder(self, folder: Path) -> None:
        """Makes the folder. Every process writes a part of each checkpoint there, so all must see the same one."""
        with self.failing_together():
            if self.is_main:
                folder.mkdir(parents=True, exist_ok=True)
        if self.count == 1:
            return
        probe = folder / gather_object([f".probe-{uuid.uuid4().hex}"])[0]
        with self.failing_together():
            if self.is_main:
                probe.touch()
        deadline = time.monotonic() + _SECONDS_TO_APPEAR
        while not (seen := _is_listed(probe)) and time.monotonic() < deadline:
            time.sleep(0.2)
        unseen = self.any(not seen)
        if self.is_main:
            probe.unlink()
        if unseen:
            raise PapoError(
                f"Not every process sees the files in {folder}, so no checkpoint would be whole: output_dir must be "
                "on a file system that all machines share."
            )
