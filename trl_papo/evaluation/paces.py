"""The paces at which one evaluation decodes: numbers of steps, and confidence thresholds."""

from dataclasses import dataclass

from trl_papo.errors import PapoError
from trl_papo.option import Settings, option
from trl_papo.runs.results import PACES


@dataclass(kw_only=True)
class PaceOptions:
    """These take the place of the two sampling settings of the same names, which hold one value each."""

    diffusion_steps: list[int] | None = option(
        None, "Denoising steps; each of several is evaluated. Unset: half the canvas, or a block model's whole canvas."
    )
    confidence_threshold: list[float] | None = option(
        None, "Commit every prediction at least this probable; each of several is evaluated. Approximate."
    )


@dataclass(frozen=True)
class Pace:
    """One way to decode. With neither value, it is the default number of steps."""

    diffusion_steps: int | None = None
    confidence_threshold: float | None = None

    @classmethod
    def of(cls, settings: Settings) -> "Pace":
        return cls(*map(settings.get, PACES))

    @property
    def named(self) -> Settings:
        """These are the values that are set, as a result's `decoding` has them."""
        return {name: value for name, value in vars(self).items() if value is not None}

    @property
    def suffix(self) -> str:
        """This ends the names of its files, in a folder that holds other paces too."""
        return "".join(f"-{name.rpartition('_')[2]}-{value}" for name, value in self.named.items()) or "-default"


def paces_of(settings: Settings) -> list[Pace]:
    """List the paces that the settings ask for. A threshold sets its own steps, so two lists are not multiplied."""
    values = {}
    for name in PACES:
        if (given := settings.get(name)) == []:
            raise PapoError(f"{name}=[] must hold one or more values, or be unset.")
        values[name] = given if isinstance(given, list) else [] if given is None else [given]
    if all(len(each) < 2 for each in values.values()):
        return [Pace.of({name: each[0] for name, each in values.items() if each})]
    return [Pace.of({name: value}) for name, each in values.items() for value in sorted(set(each))]
