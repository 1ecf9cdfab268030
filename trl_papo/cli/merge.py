"""`trl-papo merge`: writes a run, a checkpoint or a model as one folder that can be given to others."""

from dataclasses import dataclass, field
from pathlib import Path

import torch

from trl_papo.cli.parsing import parse_settings
from trl_papo.disk import staged
from trl_papo.evaluation.options import LoadOptions
from trl_papo.handover.merging import merge
from trl_papo.option import build
from trl_papo.terminal import printable


@dataclass(kw_only=True)
class MergeOptions(LoadOptions):
    model_name_or_path: str = field(
        metadata={"help": "A run, a checkpoint, an adapter or a whole model, as a folder or a hub id."}
    )
    output_dir: str = field(metadata={"help": "A new or empty folder for the model."})


def main(argv: list[str]) -> None:
    settings = parse_settings(
        [MergeOptions],
        argv,
        command="merge",
        description="Write a trained model, with any adapter folded in, so that it opens wherever its base does.",
        example="trl-papo merge --model_name_or_path runs/sft --output_dir runs/sft-merged",
    )
    options = build(MergeOptions, settings)
    checkpoint = options.open()
    target = Path(options.output_dir).expanduser().resolve()
    with staged(target) as folder:
        merge(checkpoint, folder, target.name, None if options.dtype == "auto" else getattr(torch, options.dtype))
    print(f"Saved in {printable(str(target))}")
