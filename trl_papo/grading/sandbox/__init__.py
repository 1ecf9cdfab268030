"""Runs model-written code against tests.

`runner` picks the candidates worth running and spreads them over workers. For each one, `process` starts `supervisor`
inside the walls that `bubblewrap` describes, and `supervisor` forks `harness`, which runs the tests.
"""
