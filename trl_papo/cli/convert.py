"""`trl-papo convert`: a causal model as a block-diffusion one."""

from dataclasses import dataclass, field
from pathlib import Path

from trl_papo.cli.parsing import parse_settings
from trl_papo.disk import staged
from trl_papo.errors import PapoError
from trl_papo.evaluation.options import LoadOptions
from trl_papo.handover.base import LICENCE, Base
from trl_papo.handover.files import restore_files
from trl_papo.models.checkpoints.conversion import convert
from trl_papo.option import build, option
from trl_papo.terminal import printable


@dataclass(kw_only=True)
class ConvertOptions(LoadOptions):
    model_name_or_path: str = field(metadata={"help": "A Llama, Qwen2 or Qwen3 model, as a folder or a hub id."})
    block_length: int = field(metadata={"help": "Tokens that are denoised together. At 1 the model stays as it is."})
    output_dir: str = field(metadata={"help": "A new or empty folder for the checkpoint."})
    mask_token: str | None = option(None, "The mask token's text. Unset: an unused special token, or a new one.")

    def __post_init__(self) -> None:
        if self.block_length < 1:
            raise PapoError(f"block_length={self.block_length} must be at least 1.")


def main(argv: list[str]) -> None:
    settings = parse_settings(
        [ConvertOptions],
        argv,
        command="convert",
        description="Make a block-diffusion model of a causal Llama, Qwen2 or Qwen3 model.",
        example="trl-papo convert --model_name_or_path Qwen/Qwen3-0.6B --block_length 4 --output_dir runs/qwen3-b4",
    )
    options = build(ConvertOptions, settings)
    target = Path(options.output_dir).expanduser().resolve()
    with staged(target) as folder:
        result = convert(
            options.model_name_or_path, options.block_length, options.mask_token, options.model_revision, options.dtype
        )
        result.model.save_pretrained(folder)
        # Not the source's tokenizer files: from SmolLM2's, transformers 4 and 5 make different ids.
        restore_files(folder, result.tokenizer, base=None)
        source = Base.read(options.model_name_or_path, revision=options.model_revision)
        for name, content in source.matching(*LICENCE).items():
            (folder / name).write_bytes(content)
    kind = "a new token" if result.mask_is_new else "a special token that it had"
    print(printable(f"The mask is {result.tokenizer.mask_token} (id {result.tokenizer.mask_token_id}), {kind}."))
    if options.block_length > 1:
        print("The model has never seen a mask, so it needs `trl-papo sft` before it is useful at this block length.")
    print(f"Saved in {printable(str(target))}")
