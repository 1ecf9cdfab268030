"""Reinforcement learning for diffusion language models, as a plug-in for TRL.

The public names load on first use, so importing the package alone does not import torch. Using any of them also
registers the model families with transformers' Auto classes.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from trl_papo.config import PAPOConfig
    from trl_papo.models import load_model
    from trl_papo.rollout import DiffusionRolloutMixin
    from trl_papo.sampling import SamplingConfig, generate
    from trl_papo.trainer import PAPOTrainer

__version__ = "0.1.0"
__all__ = ["DiffusionRolloutMixin", "PAPOConfig", "PAPOTrainer", "SamplingConfig", "generate", "load_model"]

_MODULES = {
    "DiffusionRolloutMixin": "rollout",
    "PAPOConfig": "config",
    "PAPOTrainer": "trainer",
    "SamplingConfig": "sampling",
    "generate": "sampling",
    "load_model": "models",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'trl_papo' has no attribute {name!r}")
    return getattr(importlib.import_module(f"trl_papo.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
