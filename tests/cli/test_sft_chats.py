"""`sft` on files of chats, up to the point where weights would load."""

import json
import shutil
import warnings

import pandas
import pytest
from datasets import Dataset

from tests.rows import write_rows
from tests.shared import CHECKPOINTS
from tests.training.chats import TOOLS, call, says, shipped, texts_of
from trl_papo.cli.main import main
from trl_papo.errors import PapoError
from trl_papo.jobs.sft import plan_sft
from trl_papo.runs.checkpoints import seal
from trl_papo.tasks import TaskOptions, prompt_rows

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CHAT = [says("user", "Q1"), says("assistant", "R1"), says("user", "Q2"), says("assistant", "R2")]
SHAREGPT = [{"from": "human", "value": "Q"}, {"from": "gpt", "value": "R"}]


@pytest.fixture(scope="module")
def thinker(tmp_path_factory):
    """A tiny SDAR under Qwen3's chat template."""
    folder = shutil.copytree(CHECKPOINTS / "sdar", tmp_path_factory.mktemp("thinker") / "model")
    (folder / "chat_template.jinja").write_text(shipped("qwen3"))
    return str(folder)


@pytest.fixture
def plan(tmp_path):
    def planned(rows, model=str(CHECKPOINTS / "sdar"), **settings):
        data = write_rows(tmp_path / "rows.jsonl", rows) if isinstance(rows, list) else str(rows)
        return plan_sft({"model_name_or_path": model, "dataset_name": data, "output_dir": str(tmp_path)} | settings)

    return planned


def texts(job):
    return texts_of(job.maker, [example for _, examples in job.train for example in examples])


@pytest.mark.parametrize(
    ("row", "setting", "replies"),
    [
        ({"messages": CHAT}, None, ["R1", "R2"]),
        ({"messages": CHAT}, True, ["R2"]),
        ({"prompt": CHAT[:3], "completion": CHAT[3:]}, None, ["R2"]),
        ({"prompt": CHAT[:3], "completion": "R2"}, False, ["R1", "R2"]),
        ({"prompt": CHAT[:1], "completion": CHAT[1:]}, True, ["R1", "R2"]),
    ],
)
def test_completion_only_loss_chooses_the_replies(plan, row, setting, replies):
    assert [reply for _, reply in texts(plan([row], completion_only_loss=setting))] == [
        f"{reply}<|im_end|>" for reply in replies
    ]


def test_a_chat_as_plain_text_trains_each_reply_after_the_turns_before_it(plan):
    assert texts(plan([{"messages": CHAT}], as_chat=False)) == [
        ("Q1", "R1<|endoftext|>"),
        ("Q1\nR1\nQ2", "R2<|endoftext|>"),
    ]


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"assistant_only_loss": False}, "set completion_only_loss"), ({"chat_template_kwargs": "no"}, "a mapping")],
)
def test_a_setting_that_cannot_hold_is_refused(plan, settings, message):
    with pytest.raises(PapoError, match=message):
        plan([{"messages": CHAT}], **settings)


def test_chat_template_kwargs_reach_the_prompt_and_a_rows_own_go_first(plan):
    rows = [{"messages": CHAT[:2]}, {"messages": CHAT[:2], "chat_template_kwargs": {"enable_thinking": True}}]
    job = plan(rows, str(CHECKPOINTS / "a2d-qwen3-mdlm"), chat_template_kwargs={"enable_thinking": False})
    assert [prompt.rpartition("assistant\n")[2] for prompt, _ in texts(job)] == ["<think>\n\n</think>\n\n", ""]


def test_a_system_column_leads_the_chat_in_sft_and_in_train_and_eval(plan, tmp_path):
    rows = [{"System": "S", "conversations": SHAREGPT}, {"System": "", "conversations": SHAREGPT}]
    assert [prompt.startswith("<|im_start|>system\nS<") for prompt, _ in texts(plan(rows))] == [True, False]
    for split in ("train", "test"):
        read = prompt_rows(TaskOptions(dataset_name=str(tmp_path / "rows.jsonl")), split)
        assert [row["prompt"] for row in read] == [[says("system", "S"), says("user", "Q")], [says("user", "Q")]]


@pytest.mark.parametrize(
    ("row", "settings", "column"),
    [
        ({"messages": CHAT, "reasoning": "T"}, {}, "reasoning"),
        ({"messages": CHAT, "system": "S"}, {"system_prompt": "Another"}, "system"),
        ({"messages": [says("system", "Another"), *CHAT], "system": "S"}, {}, "system"),
        ({"prompt": "Q", "completion": "R", "system": "S"}, {"as_chat": False}, "system"),
    ],
)
def test_a_column_that_the_model_does_not_read_is_counted(plan, row, settings, column):
    with pytest.warns(UserWarning, match=rf"the column '{column}', in 2 of 3 rows \(first in .*rows.jsonl, \w+ 2\)"):
        plan([row | {column: None}, row, row], **settings)


def test_pictures_for_a_text_model_are_counted(plan):
    with pytest.warns(UserWarning, match="1 of 2 rows have a picture"):
        plan([{"messages": CHAT}, {"messages": CHAT, "image": "a.png"}])


def tool_rows(arguments=lambda value: value):
    def chat(name, given):
        calling = says("assistant", "", reasoning_content="T", tool_calls=[call(name, arguments(given))])
        return [says("user", "Q"), calling, says("tool", "O"), says("assistant", "R")]

    return [
        {"messages": chat("weather", {"city": "Köln"}), "tools": TOOLS[:1]},
        {"messages": chat("year", {"day": "May"}), "tools": TOOLS[1:]},
        {"messages": CHAT},
    ]


def saved(way, folder):
    """The same chats, as that tool saves them."""
    if way == "openai":
        rows = tool_rows(lambda value: json.dumps(value, separators=(",", ":")))
        rows[0]["messages"][1] |= {"content": None, "refusal": None}
        return write_rows(folder / "saved.jsonl", rows)
    rows = [{"tools": None} | row for row in tool_rows()]
    if way == "datasets":
        Dataset.from_list(rows).to_json(file := folder / "saved.jsonl")
    elif way == "parquet":
        pandas.DataFrame(rows).to_parquet(file := folder / "saved.parquet")
    elif way == "parquet then csv":
        pandas.read_parquet(saved("parquet", folder)).to_csv(file := folder / "saved.csv", index=False)
    else:
        frame = pandas.DataFrame(rows)
        (frame if way == "csv" else frame.map(json.dumps)).to_csv(file := folder / "saved.csv", index=False)
    return str(file)


@pytest.mark.parametrize("way", ["openai", "datasets", "parquet", "parquet then csv", "csv", "csv of json"])
def test_chats_with_tools_give_the_clean_files_examples_however_they_are_saved(plan, thinker, tmp_path, way):
    clean = texts(plan(tool_rows(), thinker))
    assert "Looks up weather." in clean[0][0] and clean[0][1].endswith('{"city": "Köln"}}\n</tool_call><|im_end|>')
    assert texts(plan(saved(way, tmp_path), thinker)) == clean


def test_sharegpts_calls_and_observations_are_those_of_messages(plan, thinker):
    turns = {"human": "Q", "function_call": '<think>T</think>{"name": "year", "arguments": {"day": "May"}}'}
    turns |= {"observation": "O", "gpt": "R"}
    row = {"conversations": [{"from": who, "value": what} for who, what in turns.items()]}
    assert texts(plan([row | {"tools": json.dumps(TOOLS[1:])}], thinker)) == texts(plan(tool_rows()[1:2], thinker))


def test_train_keeps_every_field_of_a_chat_whatever_kinds_its_arguments_have(tmp_path):
    rows = tool_rows()[:2]
    rows[1]["messages"][1]["tool_calls"] = [call("weather", {"city": 3})]
    read = prompt_rows(TaskOptions(dataset_name=write_rows(tmp_path / "a.jsonl", rows)), "train")
    assert [(row["prompt"], row["tools"]) for row in read] == [(row["messages"][:-1], row["tools"]) for row in rows]


def test_validation_takes_whole_chats_and_no_prompt_that_is_trained_on(plan):
    def chat(n):
        return [*CHAT[:2], says("user", f"a{n}"), says("assistant", f"{n}"), CHAT[2], says("assistant", f"{n}")]

    job = plan([{"messages": chat(n)} for n in range(5)], eval_on_start=True, validation_size=1)
    first, second = (reply for _, reply in texts_of(job.maker, job.validation))
    assert first == second and first not in [reply for _, reply in texts(job)] and len(texts(job)) == 12


def test_a_reply_does_not_see_the_picture_of_a_later_turn(plan, tmp_path):
    pytest.importorskip("PIL.Image").new("RGB", (8, 8)).save(tmp_path / "a.png")
    chat = [*CHAT[:2], says("user", "And <image>?"), CHAT[3]]
    settings = {"image_encoder": str(CHECKPOINTS / "magvitv2"), "image_resolution": 32}
    job = plan([{"messages": chat, "image": "a.png"}], str(CHECKPOINTS / "mmada"), **settings)
    assert ["[image" in job.maker.images.shown(each.prompt_ids) for each in job.train[0][1]] == [False, True]


def stored_checkpoint(folder, records, **manifest):
    (checkpoint := folder / "checkpoint-1").mkdir()
    (checkpoint / "trainer_state.json").write_text("{}")
    seal(checkpoint, manifest)
    (folder / "records").mkdir()
    (folder / "records" / "run.json").write_text(json.dumps({"format_version": 1, "settings": records}))


@pytest.mark.parametrize(
    ("records", "manifest", "trained"),
    [
        ({"seed": 42}, {}, 3),
        ({"prompt_format": "chat"}, {}, 2),
        ({"prompt_format": "chat", "examples_version": 1}, {}, 3),
        ({}, {"settings": {"examples_version": 2}}, 2),
    ],
)
def test_a_stored_run_resumes_with_the_examples_that_it_began_with(plan, thinker, tmp_path, records, manifest, trained):
    rows = [{"system": "S", "messages": [says("user", f"Q{n // 2}"), *CHAT[1:]]} for n in range(4)]
    stored_checkpoint(tmp_path, records, **manifest)
    with pytest.warns(UserWarning, match="resumes as it began"):
        job = plan(rows, thinker, resume_from_checkpoint=True, eval_on_start=True, validation_size=1)
    assert [(prompt[:16], reply) for prompt, reply in texts(job)] == [("<|im_start|>user", "R2<|im_end|>")] * trained
    with pytest.raises(PapoError, match="Leave both unset"):
        plan(rows, thinker, resume_from_checkpoint=True, chat_template_kwargs={"enable_thinking": False})


def test_a_dry_run_marks_the_trained_parts_of_a_row_and_needs_no_weights(thinker, tmp_path, capsys):
    model = shutil.copytree(thinker, tmp_path / "model")
    (model / "model.safetensors").write_bytes(b"")
    data = write_rows(tmp_path / "a.jsonl", [{"messages": [*CHAT[:3], CHAT[3] | {"reasoning_content": "T"}]}])
    with warnings.catch_warnings():  # a command installs its own way to show them
        assert (
            main(
                f"sft --dry_run --model_name_or_path {model} --dataset_name {data} --output_dir {tmp_path}/run".split()
            )
            == 0
        )
    shown = capsys.readouterr().out.replace("\n  | ", "\n")
    assert "give 2 examples" in shown and "assistant\n⟦<think>\nT\n</think>\n\nR2<|im_end|>⟧" in shown
    assert not (tmp_path / "run").exists()
