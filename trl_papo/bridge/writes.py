"""A save is full of barriers, and a process that left it on an error would strand the rest."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from safetensors import SafetensorError

from trl_papo.errors import PapoError
from trl_papo.replacing import replaced

WRITE_ERRORS = (OSError, RuntimeError, SafetensorError)  # torch reports a full disk as a RuntimeError


class HeldWrites:
    """Holds back the first error of a checkpoint's writes, and skips the writes after it, until all processes meet."""

    def __init__(self, checkpoint: Path) -> None:
        self._checkpoint = checkpoint
        self._error: Exception | None = None

    def leaf(self, write: Callable[..., object]) -> Callable[..., None]:
        """For a write that has no barrier in it."""

        def attempt(*args: object, **kwargs: object) -> None:
            if self._error is None:
                with self.noting():
                    write(*args, **kwargs)

        return attempt

    @contextmanager
    def noting(self) -> Iterator[None]:
        """For a step that must be begun on every process, and whose own writes come after its last barrier."""
        try:
            yield
        except WRITE_ERRORS as error:
            self._error = self._error or error

    @contextmanager
    def on(self, methods: list[tuple[object, str]]) -> Iterator[None]:
        """Makes each owner's method of that name a leaf."""
        with ExitStack() as stack:
            for owner, name in methods:
                stack.enter_context(replaced(owner, **{name: self.leaf(getattr(owner, name))}))
            yield

    def raise_any(self) -> None:
        if self._error is not None:
            raise self.explained(self._error) from self._error

    def explained(self, error: Exception) -> PapoError:
        return PapoError(
            f"Could not save {self._checkpoint} ({error}). Is the disk full? Earlier checkpoints are whole: free some "
            "space, then resume with resume_from_checkpoint=true."
        )
