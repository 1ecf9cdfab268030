"""The parts of `trl-papo sweep`: its combinations, their checks, their folders, and the running of them."""
