"""`Trainer` saves the tokenizer and the configs in a form that the families' own code cannot read, and no code."""

import warnings
from dataclasses import replace
from pathlib import Path

from peft import PeftModel
from transformers import PreTrainedModel, PreTrainedTokenizerBase, TrainingArguments

from trl_papo.errors import PapoError
from trl_papo.handover.base import Base
from trl_papo.handover.describing import usage_of
from trl_papo.handover.files import restore_files
from trl_papo.models.adapters import Model, base_of
from trl_papo.models.adapters.adapter_checks import hub_commit
from trl_papo.models.checkpoints.hub import hub_options
from trl_papo.runs import card
from trl_papo.runs.folder import CARD, RunFolder
from trl_papo.runs.memory import RunMemory
from trl_papo.runs.notes import Notes
from trl_papo.runs.origin import Origin
from trl_papo.runs.scores import scores_of
from trl_papo.runs.usage import Usage


class Handover:
    """Makes every model that a run saves one that can be given to others."""

    def __init__(self, args: TrainingArguments, origin: Origin) -> None:
        self._args, self._origin = args, origin
        self._bases: dict[str, Base | None] = {}

    def finish(self, folder: Path, model: Model, tokenizer: object, step: int) -> None:
        """Finish a model that `Trainer` has just saved in a folder of its own."""
        tokenizer = tokenizer if isinstance(tokenizer, PreTrainedTokenizerBase) else None
        base = self._base(base_of(model))
        try:
            restore_files(folder, tokenizer, base)
        except (ValueError, TypeError) as error:  # the weights are saved, and must not be lost over this
            warnings.warn(f"The model's files are saved in a form for transformers 5 only: {error}", stacklevel=1)
            if tokenizer is not None:
                tokenizer.save_pretrained(folder)
        (notes := Notes.of(self._memory(), step)).write(folder)
        if (folder / CARD).exists():  # PEFT's card gives the base's local path
            name = Path(self._args.output_dir).absolute().name
            (folder / CARD).write_text(
                card.whole(name, notes, self._usage(model), base.licence if base else {}), "utf-8"
            )

    def mend_card(self, model: Model, step: int, data: str | None, hub_name: str | None) -> None:
        """Make the card that TRL has written for the run describe this model, with any scores from `eval`."""
        folder, memory = Path(self._args.output_dir), self._memory()
        is_saved = RunFolder(folder).trained_steps == step  # or the scores are of other weights
        notes = replace(Notes.of(memory, step), scores=scores_of(folder, memory) if is_saved else [])
        card.mend(folder / CARD, self._origin, data, card.of_run(notes, self._usage(model), hub_name))

    def _base(self, model: PreTrainedModel) -> Base | None:
        if (name := model.config.name_or_path) and name not in self._bases:
            options = hub_options(getattr(self._args, "model_init_kwargs", None) or {})
            try:
                self._bases[name] = Base.read(name, **options | hub_options({"revision": hub_commit(model)}))
            except PapoError as error:
                self._bases[name] = None
                warnings.warn(
                    f"The model is saved without its base's own tokenizer files and code. {error}", stacklevel=1
                )
        return self._bases.get(name)

    def _memory(self) -> RunMemory:
        settings = self._origin.with_arguments(self._args.to_dict(), self._args.world_size)
        return RunMemory(settings, self._origin.config or {})

    def _usage(self, model: Model) -> Usage:
        base, trained = base_of(model), [name for name, weight in model.named_parameters() if weight.requires_grad]
        usage = usage_of(base.config, self._base(base), trained if isinstance(model, PeftModel) else None)
        return replace(usage, base_revision=hub_commit(base))
