"""`trl-papo lm_eval`: lm-evaluation-harness's own command, which has no way to load another package's model."""

import importlib
import sys
from importlib.util import find_spec

from trl_papo.errors import PapoError

_HELP = """usage: trl-papo lm_eval [the arguments of lm_eval ...]

Run lm-evaluation-harness, with trl_papo as the default --model.

example:
  trl-papo lm_eval --model_args pretrained=runs/gsm8k --tasks arc_easy --batch_size 8

--model_args takes mc_samples, the settings of `trl-papo generate` for loading and decoding,
and the arguments of the harness's `hf` model, such as pretrained, peft, add_bos_token,
enable_thinking and think_end_token. One that cannot apply is refused with the reason. A
trained model keeps its mask token and its chat template's arguments. `lm_eval run --help`
lists the harness's own flags."""


def main(argv: list[str]) -> None:
    if not argv or {"--help", "-h"}.intersection(argv):
        print(_HELP)
        raise SystemExit(0)
    if find_spec("lm_eval") is None:
        raise PapoError("lm-evaluation-harness is not installed: install trl-papo with its [lm_eval] extra.")
    importlib.import_module("trl_papo.evaluation.harness")
    from lm_eval.__main__ import cli_evaluate

    if argv[0].startswith("-") or argv[0] == "run":
        argv = ["run", "--model", "trl_papo", *argv[argv[0] == "run" :]]
    sys.argv = ["lm_eval", *argv]  # it reads its arguments nowhere else
    cli_evaluate()
