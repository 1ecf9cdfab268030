"""Which states each algorithm trains on, their advantages and their loss. One file an algorithm."""

from trl_papo.algorithms.agrpo import AGRPO
from trl_papo.algorithms.base import Algorithm, Rollouts
from trl_papo.algorithms.coupled_grpo import CoupledGRPO
from trl_papo.algorithms.d2 import D2
from trl_papo.algorithms.d_treerpo import DTreeRPO
from trl_papo.algorithms.diffu_grpo import DiffuGRPO
from trl_papo.algorithms.egspo import EGSPO
from trl_papo.algorithms.espo import ESPO
from trl_papo.algorithms.fork_grpo import ForkGRPO
from trl_papo.algorithms.gdpo import GDPO
from trl_papo.algorithms.justgrpo import JustGRPO
from trl_papo.algorithms.papo import PAPO
from trl_papo.algorithms.sapo import SAPO
from trl_papo.algorithms.spg import SPG
from trl_papo.algorithms.tracerl import TraceRL
from trl_papo.algorithms.unigrpo import UniGRPO
from trl_papo.algorithms.update import Update
from trl_papo.algorithms.wd1 import WD1

ALGORITHMS: dict[str, type[Algorithm]] = {
    item.name: item
    for item in (
        *(PAPO, DiffuGRPO, UniGRPO, SAPO, JustGRPO, ESPO, SPG, WD1, CoupledGRPO, GDPO, TraceRL, D2, AGRPO),
        *(EGSPO, ForkGRPO, DTreeRPO),
    )
}

__all__ = ["ALGORITHMS", "Algorithm", "Rollouts", "Update"]
