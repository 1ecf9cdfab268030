"""The denoising loop and the trajectories that it records."""

from trl_papo.sampling.config import SamplingConfig
from trl_papo.sampling.sampler import Sampler, generate
from trl_papo.sampling.trajectory import Trajectory

__all__ = ["Sampler", "SamplingConfig", "Trajectory", "generate"]
