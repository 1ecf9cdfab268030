"""What a run's records say of how it was trained, for the commands that are given its model."""

import os
from dataclasses import dataclass, field

import yaml

from trl_papo.dotted import anchored
from trl_papo.errors import PapoError
from trl_papo.option import Settings
from trl_papo.runs import storage
from trl_papo.runs.folder import RunFolder

_CODE = ("task", "reward_funcs", "algorithm", "rollout_mixin", "code_executor")
# For these, what held says more than what was given, and a script's run has it too.
HOW_FED = ("mask_token_id", "chat_template_kwargs", "image_encoder", "image_resolution", "image_fit")
_HELD = ("max_completion_length", "block_length", "sub_block_length", "diffusion_steps", *HOW_FED)


def anchor_code(config: Settings, folder: str) -> Settings:
    """The settings, with each path/file.py:name spelled so that it is found from any folder."""

    def found(value: object) -> object:
        if isinstance(value, list):
            return list(map(found, value))
        if isinstance(value, str) and os.path.isfile(os.path.join(folder, value, "config.json")):  # a reward model
            return os.path.abspath(os.path.join(folder, value))
        return anchored(value, folder) if isinstance(value, str) else value

    return {name: found(value) if name in _CODE else value for name, value in config.items()}


@dataclass(frozen=True)
class RunMemory:
    """Both are empty for a model that no run of ours wrote."""

    settings: Settings = field(default_factory=dict)  # those that held, defaults included
    config: Settings = field(default_factory=dict)  # those that a command was given; none for a script's run
    has_travelled: bool = False  # it came with a merged or uploaded model, and knows no data and no code

    @classmethod
    def of(cls, model: str) -> "RunMemory":
        """`model` is a run's folder, or one of its checkpoints."""
        run = RunFolder.around(model)
        records = run.records
        run_file, config_file = records / storage.RUN_FILE, records / storage.CONFIG_FILE
        if not run_file.is_file():
            return cls()
        settings = storage.parse_versioned(run_file.read_bytes(), run_file).get("settings", {})
        try:
            config = dict(yaml.safe_load(config_file.read_bytes())) if config_file.is_file() else {}
        except (yaml.YAMLError, TypeError, ValueError) as error:
            raise PapoError(f"{config_file} is damaged; move it away, and give its settings as flags.") from error
        return cls(run.move.settings(settings), run.move.settings(config))

    @property
    def is_supervised(self) -> bool:
        return "num_generations" not in self.settings

    def pick(self, *names: str) -> Settings:
        """Those of the settings that had a value."""
        known = self.config | {name: value for name, value in self.settings.items() if name in _HELD}
        return {name: known[name] for name in names if known.get(name) is not None}

    def canvas(self, flags: Settings) -> Settings:
        """Give the run's length, blocks and steps, but not those that make no sense beside the flags.

        The blocks and steps belong to the run's length, and the steps to its blocks and its way of decoding.
        """
        if flags.keys() & {"lengths", "max_completion_length"} or not (length := self.pick("max_completion_length")):
            return {}
        paced = flags.get("decoder") == "wino" or flags.get("confidence_threshold") or "block_length" in flags
        return length | ({} if paced else self.pick("block_length", "sub_block_length", "diffusion_steps"))
