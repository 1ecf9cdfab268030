"""What a run starts from, for its records and its model card."""

from dataclasses import dataclass, field

from trl_papo.option import Settings
from trl_papo.runs.settings import plain


@dataclass
class Origin:
    models: list[str]  # folders or hub ids: the adapter that is continued, if any, and then the base
    data: str | None = None  # a hub id, a file or "generated"; None for rows that a script made
    settings: Settings = field(default_factory=dict)  # what the training arguments do not say
    config: Settings | None = None  # for a command, the settings that start the same run again

    def with_arguments(self, arguments: Settings, processes: int) -> Settings:
        """Give all of the run's settings, as they are stored."""
        return plain({**arguments, "num_processes": processes, **self.settings})
