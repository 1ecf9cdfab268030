"""The parts of a training run. `trl_papo.trainer` puts them together."""
