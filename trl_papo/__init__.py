"""Reinforcement learning for diffusion language models, as a plug-in for TRL."""

__version__ = "0.1.0"
