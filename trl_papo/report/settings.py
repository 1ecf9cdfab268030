"""The runs' settings side by side, and which of their differences can have changed a result."""

import json
from collections.abc import Iterator

from trl_papo.report.runs import Run
from trl_papo.report.verdict import method
from trl_papo.runs.settings import matters
from trl_papo.runs.storage import JsonObject


def settings_rows(runs: list[Run]) -> list[JsonObject]:
    """A setting differs only among the runs that have it: SFT has none of RL's."""
    whole = [run.settings | ({"algorithm": name} if (name := method(run)) else {}) for run in runs]
    flat = [dict(_flattened(settings)) for settings in whole]
    rows = []
    for name in sorted({name for settings in flat for name in settings}):
        top = name.partition(".")[0]
        having = [own.get(name) for own, settings in zip(flat, whole, strict=True) if _has(settings, top, name)]
        differs = matters(name) and len(set(having)) > 1
        rows.append({"name": name, "values": [settings.get(name) for settings in flat], "differs": differs})
    return rows


def _has(settings: JsonObject, top: str, name: str) -> bool:
    """That one run has no adapter is one difference, in `lora_r`, and not one for each of an adapter's settings."""
    if top in ("peft_config", "quantization_config", "version") and name != top:
        return bool(settings.get(top))
    return top in settings and name != "peft_config"


def _flattened(settings: JsonObject, prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in settings.items():
        if isinstance(value, dict) and value:
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
