"""`Record`, which a `Task` is given, at the path where it was released."""

from trl_papo.data import Record

__all__ = ["Record"]
