"""Which states each algorithm trains on, and which advantage they get. One file an algorithm."""

from trl_papo.algorithms.base import Algorithm, Rollouts
from trl_papo.algorithms.diffu_grpo import DiffuGRPO
from trl_papo.algorithms.papo import PAPO
from trl_papo.algorithms.sapo import SAPO
from trl_papo.algorithms.unigrpo import UniGRPO

ALGORITHMS: dict[str, type[Algorithm]] = {item.name: item for item in (PAPO, DiffuGRPO, UniGRPO, SAPO)}

__all__ = ["ALGORITHMS", "Algorithm", "Rollouts"]
