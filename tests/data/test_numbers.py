from decimal import Decimal
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from trl_papo.data import parse_number

seeded = settings(derandomize=True, database=None, deadline=None)


@pytest.mark.parametrize(
    "value", [1000, 1000.0, Decimal(1000), "1,000", " +1000. ", "1,000.00", "1\u202f000", "1'000", "1E3", "１０００"]
)
def test_spellings_of_one_number_agree(value):
    assert parse_number(value) == 1000


@pytest.mark.parametrize("value", [-0.1, "-.1", "\u22120.10", "-1/10"])
def test_decimals_are_exact(value):
    assert parse_number(value) == Fraction(-1, 10)


@pytest.mark.parametrize("value", ["2,5", "0,500", "1.000,5", "1,00,0", "1.000.000", "1234,567"])
def test_ambiguous_marks_are_not_guessed(value):
    with pytest.raises(ValueError, match="ambiguous"):
        parse_number(value)


@pytest.mark.parametrize("value", ["", "n/a", "18%", "2²", "1 2", "1e999999999", True, None, [1], float("nan")])
def test_other_values_are_refused(value):
    with pytest.raises(ValueError, match="not a number"):
        parse_number(value)


@seeded
@given(st.integers(), st.sampled_from(["{}", "{:,}", "{:,}.0", " {:+} "]))
def test_any_formatted_integer_reads_back(number, template):
    assert parse_number(template.format(number)) == number


@seeded
@given(st.text("0123456789.,+-/e ", max_size=8))
def test_accepted_text_has_the_value_of_its_digits(text):
    try:
        number = parse_number(text)
    except ValueError as error:
        assert repr(text) in str(error)
    else:
        assert number == Fraction(text.replace(",", "").replace(" ", ""))
