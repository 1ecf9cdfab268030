"""Makes every model that a trainer saves one that can be given to others."""

import warnings
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from peft import PeftModel
from transformers import PreTrainedModel, PreTrainedTokenizerBase, Trainer

from trl_papo.errors import PapoError
from trl_papo.handover.base import Base
from trl_papo.handover.describing import usage_of
from trl_papo.handover.files import restore_files
from trl_papo.models.adapters import Model, base_of
from trl_papo.models.adapters.adapter_checks import hub_commit
from trl_papo.models.checkpoints.hub import hub_options
from trl_papo.runs import card
from trl_papo.runs.folder import CARD
from trl_papo.runs.memory import RunMemory
from trl_papo.runs.notes import Notes
from trl_papo.runs.origin import Origin
from trl_papo.runs.usage import Usage


class HandingOver(Trainer):
    """`Trainer` saves the tokenizer and the configs in a form that the families' own code cannot read, and no code."""

    origin: Origin

    def _unwrapped(self) -> Model:
        return self.accelerator.unwrap_model(self.model, keep_torch_compile=False)

    @cached_property
    def _base_files(self) -> Base | None:
        model: PreTrainedModel = base_of(self._unwrapped())
        if not (name := model.config.name_or_path):
            return None
        options = hub_options(getattr(self.args, "model_init_kwargs", None) or {})
        try:
            return Base.read(name, **options | hub_options({"revision": hub_commit(model)}))
        except PapoError as error:
            warnings.warn(f"The model is saved without its base's own tokenizer files and code. {error}", stacklevel=1)
            return None

    def _memory(self) -> RunMemory:
        return RunMemory(
            self.origin.with_arguments(self.args.to_dict(), self.args.world_size), self.origin.config or {}
        )

    def _notes(self) -> Notes:
        return Notes.of(self._memory(), self.state.global_step)

    def _usage(self) -> Usage:
        model = self._unwrapped()
        trained = [name for name, weight in model.named_parameters() if weight.requires_grad]
        usage = usage_of(base_of(model).config, self._base_files, trained if isinstance(model, PeftModel) else None)
        return replace(usage, base_revision=hub_commit(base_of(model)))

    def _hand_over(self, folder: Path) -> None:
        """Finish a model that `Trainer` has just saved in a folder of its own."""
        tokenizer = self.processing_class if isinstance(self.processing_class, PreTrainedTokenizerBase) else None
        base = self._base_files
        try:
            restore_files(folder, tokenizer, base)
        except (ValueError, TypeError) as error:  # the weights are saved, and must not be lost over this
            warnings.warn(f"The model's files are saved in a form for transformers 5 only: {error}", stacklevel=1)
            if tokenizer is not None:
                tokenizer.save_pretrained(folder)
        (notes := self._notes()).write(folder)
        if (folder / CARD).exists():  # PEFT's card gives the base's local path
            name = Path(self.args.output_dir).absolute().name
            (folder / CARD).write_text(card.whole(name, notes, self._usage(), base.licence if base else {}), "utf-8")
