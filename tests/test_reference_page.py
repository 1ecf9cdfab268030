"""docs/reference.md is made from the docstrings. `python -m tests.test_reference_page` writes it again."""

import dataclasses
import inspect
import re

from tests.shared import ROOT
from trl_papo import DiffusionRolloutMixin
from trl_papo.algorithms import Algorithm, Rollouts, Update
from trl_papo.algorithms.rewards import GroupRewards
from trl_papo.models import Family
from trl_papo.sampling import Trajectory
from trl_papo.tasks import Task

PAGE = ROOT / "docs" / "reference.md"
CLASSES = (Algorithm, Rollouts, GroupRewards, Update, Trajectory, DiffusionRolloutMixin, Task, Family)
OPENING = """# Reference

This page has what [your own algorithm, mixin, task or family](extending.md) overrides and is given. It is made from the
docstrings.
"""


def as_markdown(docstring):
    text = re.sub(r"\n {8,}", " ", inspect.cleandoc(docstring))
    text = re.sub(r"^(Attributes|Args):\n", "", text, flags=re.M)
    text = re.sub(r"^Returns:\n    ", "Returns: ", text, flags=re.M)
    return re.sub(r"^    (\w+): ", r"- `\1`: ", text, flags=re.M)


def section(cls):
    parts = [f"## `{cls.__name__}`", as_markdown(cls.__doc__)]
    for name, member in vars(cls).items():
        is_field = name in getattr(cls, "__dataclass_fields__", ())
        if name.startswith("_") or is_field or not hasattr(member, "__get__"):
            continue
        assert member.__doc__, f"{cls.__name__}.{name} has no docstring"
        if callable(bound := getattr(cls, name)):
            name += f"({', '.join(each for each in inspect.signature(bound).parameters if each != 'self')})"
        parts += [f"### `{name}`", as_markdown(member.__doc__)]
    return "\n\n".join(parts) + "\n"


def page():
    return "\n".join([OPENING, *map(section, CLASSES)])


def test_the_page_is_that_of_todays_docstrings_and_has_every_field():
    assert PAGE.read_text() == page(), "Run: python -m tests.test_reference_page"
    for cls in filter(dataclasses.is_dataclass, CLASSES):
        assert [each.name for each in dataclasses.fields(cls) if f"- `{each.name}`" not in section(cls)] == []


if __name__ == "__main__":
    PAGE.write_text(page())
