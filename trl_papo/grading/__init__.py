"""Finds the answer in a reply and judges it. It knows no task and no data, and imports no torch."""
