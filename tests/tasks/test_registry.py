import json

import pytest

from tests.tasks.examples import ROWS, read, task
from trl_papo.errors import PapoError
from trl_papo.tasks import TASK_NAMES, TaskOptions, resolve_reward


@pytest.mark.parametrize("name", TASK_NAMES)
def test_every_task_loads_and_names_its_rewards_distinctly(name):
    names = [reward.__name__ for reward in task(name).rewards()]
    assert task(name).name == name and 0 < len(names) == len(set(names))


@pytest.mark.parametrize("name", ROWS)
def test_a_canonical_row_reads_back_as_itself(name):
    assert read(name, **json.loads(json.dumps(ROWS[name])), completion="x") == ROWS[name]


def test_an_unknown_task_or_reward_names_the_nearest():
    with pytest.raises(PapoError, match="Did you mean 'gsm8k'"):
        task("GSM-8K")
    with pytest.raises(PapoError, match="Did you mean 'soft_format'"):
        resolve_reward("softformat", TaskOptions())


def test_a_reward_is_found_by_name_or_dotted_path():
    by_name = resolve_reward("integer_answer", TaskOptions(task="countdown"))
    assert by_name is resolve_reward("trl_papo.tasks.gsm8k.integer_answer", TaskOptions())
    with pytest.raises(PapoError, match="not a function"):
        resolve_reward("math.pi", TaskOptions())
