"""The `trl-papo` command."""
