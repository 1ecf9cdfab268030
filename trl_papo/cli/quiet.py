"""Keeps library notices that a user cannot act on out of the way, and shows ours as one line each."""

import logging
import os
import sys
import warnings
from functools import partial

from trl_papo.terminal import printable

_NOTICES = {
    "bitsandbytes.backends.cpu.ops": "Failed to load CPU gemm_4bit_forward",
    "kernels._internals.hf_hub": "Skipping publisher trust check",
    "DeepSpeed": "Setting accelerator to CPU",
    "transformers.generation.configuration_utils": "The following generation flags are not valid",
    "transformers.trainer_utils": "The tokenizer has new PAD/BOS/EOS tokens",
}


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if os.environ.get("RANK", "0") == "0":
        print(f"warning: {printable(str(message))}", file=sys.stderr)


def _is_not(notice: str, record: logging.LogRecord) -> bool:
    return notice not in record.getMessage()


def quiet_libraries() -> None:
    for name, notice in _NOTICES.items():
        logging.getLogger(name).addFilter(partial(_is_not, notice))
    warnings.showwarning = _show_warning
    warnings.filterwarnings("ignore", category=FutureWarning, module=r"(torch|transformers|trl|deepspeed|peft)\b")
