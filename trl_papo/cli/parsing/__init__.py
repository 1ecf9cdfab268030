"""Reads a command's settings from `--config` and flags, in the syntax of TRL's `TrlParser`.

`TrlParser` itself builds the dataclasses as it parses, and passes YAML values on unchecked. A command here has to see
the settings before `GRPOConfig` looks for a GPU, and has to refuse a wrong value before any weights load.
"""

from trl_papo.cli.parsing.settings import parse_settings

__all__ = ["parse_settings"]
