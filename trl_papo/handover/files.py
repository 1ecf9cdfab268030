"""The one rule for the files beside a model's weights, which a run, its checkpoints, `merge` and `convert` follow."""

import json
import warnings
from contextlib import suppress
from pathlib import Path

from transformers import PreTrainedTokenizerBase

from trl_papo.handover.base import CODE, CONFIG, LICENCE, TOKENIZER_CONFIG, Base, named_code
from trl_papo.handover.configs import restore_configs
from trl_papo.handover.tokenizer_files import write_tokenizer
from trl_papo.models.checkpoints.loading import read_config
from trl_papo.models.families.converted import write_standalone_code


def restore_files(folder: Path, tokenizer: PreTrainedTokenizerBase | None, base: Base | None) -> None:
    """Give a model that has just been saved its base's own files, changed only where the model differs from the base.

    The model that loads from the folder stays the same. transformers 4 can read the result, as the families' own code
    needs.

    Args:
        folder: Holds a model or an adapter as transformers or PEFT saved it, and no file of anyone else's.
        tokenizer: The model's tokenizer, as it is now.
        base: The model that training began with, or None for one that had no files.
    """
    kin = base
    if (folder / CONFIG).exists():
        with warnings.catch_warnings(action="ignore"):  # loading the model has warned of the same things
            config = read_config(str(folder), {})
        kin = base if base and type(base.config) is type(config) else None  # or its configs and code are another's
        restore_configs(folder, config, tokenizer, kin)
    if tokenizer is not None:
        write_tokenizer(folder, tokenizer, base)
    for name, content in ((base.matching(*LICENCE) if base else {}) | (kin.matching(*CODE) if kin else {})).items():
        (folder / name).write_bytes(content)
    write_standalone_code(folder)
    for file in folder.glob("*.safetensors"):  # safetensors lets only the owner read them, whatever the umask says
        with suppress(OSError):
            file.chmod(folder.stat().st_mode & 0o666)


def missing_code(folder: Path) -> list[str]:
    """List the files that a saved model's `auto_map`s name and that it lacks."""
    configs = [json.loads(file.read_bytes()) for name in (CONFIG, TOKENIZER_CONFIG) if (file := folder / name).exists()]
    return sorted({name for config in configs for name in named_code(config) if not (folder / name).exists()})
