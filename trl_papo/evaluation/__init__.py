"""Decoding a task's rows, and scoring the result."""
