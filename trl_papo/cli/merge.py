"""`trl-papo merge`: folds an adapter into a standalone checkpoint."""

import shutil
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import torch
from peft import PeftModel
from torch import nn

from trl_papo.cli.parsing import parse_settings
from trl_papo.disk import staged
from trl_papo.errors import PapoError
from trl_papo.evaluation.options import LoadOptions
from trl_papo.models.adapters import base_of
from trl_papo.models.hub import find_file
from trl_papo.option import build
from trl_papo.terminal import printable


@dataclass(kw_only=True)
class MergeOptions(LoadOptions):
    model_name_or_path: str = field(metadata={"help": "The adapter, as a folder or a hub id."})
    output_dir: str = field(metadata={"help": "A new or empty folder for the checkpoint."})


def _untie(adapted: PeftModel) -> None:
    """Where the head shares the embeddings' weight, merging a change of one would change the other too."""
    base = base_of(adapted)
    ends = base.get_input_embeddings(), base.get_output_embeddings()
    if base.config.tie_word_embeddings and (type(ends[0]), type(ends[1])) != (nn.Embedding, nn.Linear):
        for module in ends[1].modules():
            if type(module) is nn.Linear and module.out_features == base.config.vocab_size:
                for name, weight in list(module.named_parameters()):
                    setattr(module, name, nn.Parameter(weight.detach().clone()))
        base.config.tie_word_embeddings = False


def main(argv: list[str]) -> None:
    settings = parse_settings(
        [MergeOptions],
        argv,
        command="merge",
        description="Fold an adapter into its base model, and save a standalone checkpoint in the family's layout.",
        example="trl-papo merge --model_name_or_path runs/sft --output_dir runs/sft-merged",
    )
    options = build(MergeOptions, settings)
    checkpoint = options.open()
    if checkpoint.adapter is None:
        raise PapoError(f"{checkpoint.base} is a whole model already: it has no adapter_config.json to merge.")
    if getattr(checkpoint.family.config, "quantization_config", None):
        raise PapoError(
            f"The adapter's base, {checkpoint.base}, is quantised, and rounding would undo the merge. Set "
            "base_model_name_or_path in its adapter_config.json to the unquantised model."
        )
    tokenizer = checkpoint.tokenizer()
    target = Path(options.output_dir).expanduser().resolve()
    with staged(target) as folder:
        if (dtype := options.dtype_of(checkpoint)) != "float32":
            warnings.warn(f"{dtype} rounds the adapter's changes; --dtype float32 keeps them all.", stacklevel=1)
        adapted = options.load(checkpoint, torch.device("cpu"))
        _untie(adapted)
        try:
            model = adapted.merge_and_unload(safe_merge=True)
        except (ValueError, AttributeError) as error:  # weights that are not finite, or a kind that cannot merge
            raise PapoError(f"The adapter in {checkpoint.adapter} cannot be merged: {error}") from error
        model.save_pretrained(folder)
        tokenizer.save_pretrained(folder)
        # The config's `auto_map` names these files, so the family's own code can load the result.
        for code in Path(find_file(checkpoint.base, "config.json") or "").parent.glob("*.py"):
            shutil.copyfile(code, folder / code.name)
    print(f"Saved in {printable(str(target))}")
