"""A row's prompt reaches the model as the chat template writes it, whatever table the row has been in."""

import json
from pathlib import Path

import pytest
import trl
from datasets import Dataset

from tests.evaluation.support import run
from tests.rows import write_rows
from tests.tiny import digits
from trl_papo import PAPOConfig
from trl_papo.errors import PapoError
from trl_papo.models import load_tokenizer
from trl_papo.preflight import plan_run
from trl_papo.runs.notes import Notes
from trl_papo.training.prompts import prompt_table


def says(role, content=None, **more):
    return {"role": role, **({} if content is None else {"content": content}), **more}


def calls(name, **arguments):
    return [{"type": "function", "function": {"name": name, "arguments": arguments}}]


def tool(name, **properties):
    return {"type": "function", "function": {"name": name, "parameters": {"type": "object", "properties": properties}}}


ROWS = [
    {
        "prompt": [
            says("user", "Is it warm?"),
            says("assistant", reasoning_content="I must look.", tool_calls=calls("weather", city="Oslo")),
            says("tool", "3 degrees"),
        ],
        "tools": [tool("weather", city={"type": "string"})],
        "chat_template_kwargs": {"enable_thinking": True},
    },
    {
        "prompt": [says("user", "Add."), says("assistant", tool_calls=calls("add", n=2)), says("tool", "4")],
        "tools": [tool("add", n={"type": "integer", "default": 0}), tool("negate", n={"type": "integer"})],
        "chat_template_kwargs": {"other": 1},
    },
    {"prompt": [says("user", "Hello")], "tools": [], "chat_template_kwargs": None},
]
OF_RUN = {"enable_thinking": False}


def with_template(model, name):
    tokenizer = load_tokenizer(model)
    tokenizer.chat_template = (Path(trl.__file__).parent / "chat_templates" / f"{name}.jinja").read_text()
    return tokenizer


def templates_own(tokenizer, row):
    chat = [{"content": ""} | message for message in row["prompt"]]
    arguments = OF_RUN | (row["chat_template_kwargs"] or {}) | {"tools": row["tools"] or None}
    return tokenizer.apply_chat_template(chat, add_generation_prompt=True, **arguments).input_ids


@pytest.fixture
def qwen(checkpoints):
    return checkpoints["a2d_mdlm"]


@pytest.fixture
def plan(qwen, tmp_path):
    def made(rows, tokenizer=None, model=qwen, **settings):
        sizes = {"per_device_train_batch_size": 2, "num_generations": 2, "max_completion_length": 4}
        args = PAPOConfig(str(tmp_path / "run"), outcome_only_rewards=[], **sizes, **settings)
        return plan_run(model, [digits], args, tokenizer, Dataset.from_list(rows), None)

    return made


@pytest.mark.parametrize("template", ["qwen3", "qwen2_5", "glm4moe"])
@pytest.mark.parametrize("spelled", [False, True], ids=["as tables", "as JSON text"])
def test_tools_calls_and_thoughts_are_written_as_the_template_writes_them(qwen, plan, template, spelled):
    tokenizer = with_template(qwen, template)
    rows = [
        row | {name: json.dumps(row[name]) for name in ("tools", "chat_template_kwargs") if spelled} for row in ROWS
    ]
    stored = list(Dataset.from_list(rows))
    assert stored[0]["prompt"][1]["tool_calls"][0]["function"]["arguments"] == {"city": "Oslo", "n": None}
    fed = plan(rows, tokenizer, chat_template_kwargs=OF_RUN).prompt_ids(stored)
    assert fed == [templates_own(tokenizer, row) for row in ROWS]


def test_a_null_that_the_row_itself_holds_is_kept(qwen, plan):
    chat = [says("user", "Add."), says("assistant", tool_calls=calls("add", n=None)), says("tool", "4")]
    row = {"prompt": chat, "tools": [tool("add", n={"default": None})], "chat_template_kwargs": None}
    tokenizer = with_template(qwen, "qwen3")
    assert plan(ROWS, tokenizer, chat_template_kwargs=OF_RUN).prompt_ids([row]) == [templates_own(tokenizer, row)]


def test_the_table_of_a_run_gives_tools_and_calls_back_as_they_were():
    called = [calls("f", c=0.3, b=1, d=None), calls("g", b=2.5, c="text")]
    rows = [
        {"prompt": [says("user", "a"), says("assistant", tool_calls=each)], "tools": each, "answer": 1}
        for each in called
    ]
    assert json.dumps(list(prompt_table(rows).select([1, 0]))) == json.dumps(rows[::-1])


def test_a_template_that_takes_arguments_only_as_text_gets_them_so(qwen, plan):
    tokenizer = with_template(qwen, "deepseekv3")
    (ids,) = plan([{"prompt": ROWS[1]["prompt"]}], tokenizer).prompt_ids([{"prompt": ROWS[1]["prompt"]}])
    assert '{"n": 2}' in tokenizer.decode(ids)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"chat_template_kwargs": "no thinking"}, "chat_template_kwargs is 'no thinking'"),
        ({"tools": json.dumps([tool("x" * 50_000)])}, "too long"),
        ({"prompt": [says("user")]}, "lists of text messages"),
        ({"prompt": [says("user", "a"), says("assistant", tool_calls=[{"id": "1"}])]}, "'name'"),
    ],
)
def test_a_row_that_cannot_be_written_is_refused_before_the_weights_load(qwen, plan, change, message):
    usual = {"prompt": [says("user", "a")], "tools": None, "chat_template_kwargs": None}
    with pytest.raises(PapoError, match=f"ow 2 of train_dataset.*{message}"):
        plan([usual, usual | change], with_template(qwen, "qwen3"))


@pytest.mark.parametrize(("tools", "message"), [(ROWS[0]["tools"], "does not write"), ("a hammer", "no JSON schemas")])
def test_tools_that_the_model_will_not_see_are_spoken_of(plan, tools, message):
    with pytest.warns(UserWarning, match=message):
        plan([{"prompt": [says("user", "a")], "tools": tools}])


def test_eval_shows_the_model_a_rows_tools_and_arguments(qwen, tmp_path, capsys):
    model = tmp_path / "mdlm"
    (tokenizer := with_template(qwen, "qwen3")).save_pretrained(model)
    (model / "config.json").write_text(Path(qwen, "config.json").read_text())
    data = {"dataset_name": write_rows(tmp_path / "rows.jsonl", ROWS[1:]), "reward_funcs": "tests.tiny.digits"}
    settings = {"chat_template_kwargs": json.dumps(OF_RUN), "dtype": "float32", "lengths": 4, "dry_run": True}
    assert run("eval", model_name_or_path=model, **data, **settings) == 0
    assert tokenizer.decode(templates_own(tokenizer, ROWS[1])) in capsys.readouterr().out.replace("\n  | ", "\n")


@pytest.fixture
def taught(qwen, tmp_path):
    """A model that says it was trained with thinking switched off."""
    (model := tmp_path / "mdlm").mkdir()
    for file in Path(qwen).glob("*.json"):
        (model / file.name).write_bytes(file.read_bytes())
    Notes({"chat_template_kwargs": OF_RUN}).write(model)
    return str(model)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_run_keeps_the_template_arguments_that_its_model_was_taught_with(plan, taught):
    made = plan(ROWS[2:], model=taught)
    assert made.tokenizer.decode(*made.prompt_ids(ROWS[2:])).endswith("<think>\n\n</think>\n\n")


@pytest.mark.parametrize("given", [{"enable_thinking": True}, {}])
def test_other_template_arguments_are_taken_with_a_warning(plan, taught, given):
    with pytest.warns(UserWarning, match="trained with chat_template_kwargs={'enable_thinking': False}"):
        made = plan(ROWS[2:], model=taught, chat_template_kwargs=given)
    assert "</think>" not in made.tokenizer.decode(*made.prompt_ids(ROWS[2:]))


def test_a_stored_run_that_began_without_its_models_arguments_goes_on_so(plan, taught, tmp_path):
    (records := tmp_path / "run" / "records").mkdir(parents=True)
    (records / "run.json").write_text(json.dumps({"format_version": 1, "settings": {"chat_template_kwargs": None}}))
    with pytest.warns(UserWarning, match="this run has {}"):
        made = plan(ROWS[2:], model=taught, resume_from_checkpoint=True)
    assert "</think>" not in made.tokenizer.decode(*made.prompt_ids(ROWS[2:]))
    assert "</think>" in made.tokenizer.decode(*plan(ROWS[2:], model=taught).prompt_ids(ROWS[2:]))  # a new run there
