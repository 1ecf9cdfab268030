"""Which states each algorithm trains on, their advantages and their loss. One file an algorithm."""

from trl_papo.algorithms.agrpo import AGRPO
from trl_papo.algorithms.base import Algorithm, Rollouts
from trl_papo.algorithms.coupled_grpo import CoupledGRPO
from trl_papo.algorithms.d2 import D2
from trl_papo.algorithms.diffu_grpo import DiffuGRPO
from trl_papo.algorithms.espo import ESPO
from trl_papo.algorithms.gdpo import GDPO
from trl_papo.algorithms.justgrpo import JustGRPO
from trl_papo.algorithms.papo import PAPO
from trl_papo.algorithms.sapo import SAPO
from trl_papo.algorithms.spg import SPG
from trl_papo.algorithms.tracerl import TraceRL
from trl_papo.algorithms.unigrpo import UniGRPO
from trl_papo.algorithms.update import Update
from trl_papo.algorithms.wd1 import WD1
from trl_papo.dotted import import_dotted
from trl_papo.errors import PapoError, did_you_mean

ALGORITHMS: dict[str, type[Algorithm]] = {
    item.name: item
    for item in (PAPO, DiffuGRPO, UniGRPO, SAPO, JustGRPO, ESPO, SPG, WD1, CoupledGRPO, GDPO, TraceRL, D2, AGRPO)
}

__all__ = ["ALGORITHMS", "Algorithm", "Rollouts", "Update"]


def find_algorithm(name: str) -> type[Algorithm]:
    """By its name, or a user's own by its path."""
    if isinstance(name, str) and not {".", ":"}.intersection(name):
        if known := ALGORITHMS.get(name) or ALGORITHMS.get(name.strip().lower()):
            return known
        hint = did_you_mean(name, ALGORITHMS)
        raise PapoError(f"algorithm={name!r} is not one of: {', '.join(ALGORITHMS)}; nor a path/file.py:name.{hint}")
    found = import_dotted(name, "algorithm")
    if not (isinstance(found, type) and issubclass(found, Algorithm)):
        raise PapoError(f"algorithm={name!r} must be a subclass of trl_papo.algorithms.Algorithm.")
    return found
