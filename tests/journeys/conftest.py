import pytest

pytest.register_assert_rewrite("tests.journeys.commands", "tests.journeys.families")
