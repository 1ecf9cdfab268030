import re

import pytest

from trl_papo.data import Record
from trl_papo.errors import PapoError
from trl_papo.tasks.own_prompts import require_one_kind


def check(*values, **options):
    rows = [{"meta": value} for value in values]
    require_one_kind([Record(row, f"row {n}") for n, row in enumerate(rows, start=1)], rows, "meta", **options)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ((1, None, "a"), "row 3: 'meta' is text, but it is a number in row 1"),
        (({"id": 1}, {}, {"id": "a"}), "row 3: 'meta.id' is text, but it is a number in row 1"),
        (([], [[1]], [2]), "row 3: 'meta[]' is a number, but it is a list in row 2"),
        (({"a": [{"b": 0.5}]}, {"a": [{"b": True}]}), "row 2: 'meta.a[].b' is a bool"),
        (([1, "a"],), "row 1: 'meta[]' is text, but also a number in that row"),
    ],
)
def test_mixed_kinds_are_named_at_any_depth(values, message):
    with pytest.raises(PapoError, match=re.escape(message)):
        check(*values)


def test_what_a_table_can_hold_passes():
    check({"a": [1, None, 2.5], "b": "x"}, {"a": (), "c": {"b": 1}}, {"b": None}, None)


def test_rows_that_go_into_no_table_may_mix_inner_values():
    check([1, "a"], [[2]], nested=False)
