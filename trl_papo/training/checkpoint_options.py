"""The checkpoint settings that transformers has no field for."""

from dataclasses import dataclass

from trl_papo.option import option


@dataclass(kw_only=True)
class CheckpointOptions:
    resumable_checkpoints: int | None = option(
        None, "How many of the latest checkpoints keep their optimizer state. Older ones keep only weights. Unset: all."
    )
