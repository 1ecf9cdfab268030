"""One file a family: its weights' names, its attention rule and its defaults. `family.py` has what they share."""
