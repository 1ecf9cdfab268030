"""Keeps library notices that a user cannot act on out of the way, and shows ours as one line each."""

import logging
import os
import re
import sys
import warnings
from functools import partial

from tqdm import tqdm

from trl_papo.terminal import printable

_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_NOTICES = {
    "bitsandbytes.backends.cpu.ops": "Failed to load CPU gemm_4bit_forward",
    "kernels._internals.hf_hub": "Skipping publisher trust check",
    "DeepSpeed": "Setting accelerator to CPU",
    "transformers.generation.configuration_utils": "The following generation flags are not valid",
    "transformers.trainer_utils": "The tokenizer has new PAD/BOS/EOS tokens",
}


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if os.environ.get("RANK", "0") == "0":
        tqdm.write(f"warning: {printable(str(message))}", file=sys.stderr)  # above a progress bar, not through it


class _Once(logging.Handler):
    """A file is read once for each of its splits, and would give each of its warnings as often."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._said:
            self._said.add(message)
            _show_warning(message)


class _PrintableRecord(logging.LogRecord):
    """Libraries log the names of folders and columns as they are. Their own colours are dropped."""

    def getMessage(self) -> str:
        message = super().getMessage()
        return printable(message if str(self.name).startswith("trl_papo") else _COLOUR.sub("", message))


def _is_not(notice: str, record: logging.LogRecord) -> bool:
    return notice not in record.getMessage()


def quiet_libraries() -> None:
    for name, notice in _NOTICES.items():
        logging.getLogger(name).addFilter(partial(_is_not, notice))
    logging.setLogRecordFactory(_PrintableRecord)
    ours = logging.getLogger("trl_papo")
    ours.handlers = [*(handler for handler in ours.handlers if not isinstance(handler, _Once)), _Once()]
    warnings.showwarning = _show_warning
    warnings.filterwarnings("ignore", category=FutureWarning, module=r"(torch|transformers|trl|deepspeed|peft)\b")
    # PEFT says this where target_parameters do the work. Targets that are really idle get a warning of ours.
    warnings.filterwarnings("ignore", r"target_modules=.* were set but no module was matched")
