"""What `sft` makes of one chat, under templates that each have a quirk."""

import warnings

import pytest

from tests.training.chats import TOOLS, call, examples_of, maker_for, says, shipped, texts_of
from trl_papo.data.chats import whole_chat
from trl_papo.errors import PapoError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TURNS = "{% for m in messages %}[{{ m.role }}]{{ m.content }}<|end|>\n{% endfor %}"
ASK, OPENED = says("user", "Q"), "[user]Q<|end|>\n[assistant]"


def opening(text):
    return maker_for(TURNS + "{% if add_generation_prompt %}[assistant]{{ " + repr(text) + " }}{% endif %}")


def taught(maker, *chat, **columns):
    return texts_of(maker, examples_of(maker, list(chat), **columns))


def test_each_reply_is_an_example_that_has_no_later_turn_and_no_earlier_thought():
    replies = [says("assistant", f"R{n}", reasoning_content=f"T{n}") for n in (1, 2)]
    first = "<|im_start|>user\nQ<|im_end|>\n<|im_start|>assistant\n"
    assert taught(maker_for(shipped("qwen3")), ASK, replies[0], ASK, replies[1]) == [
        (first, "<think>\nT1\n</think>\n\nR1<|im_end|>"),
        (f"{first}R1<|im_end|>\n{first}", "<think>\nT2\n</think>\n\nR2<|im_end|>"),
    ]


@pytest.mark.parametrize("reply", ["<think>\nT</think>R", "T</think>R"])
def test_a_thought_that_the_template_opens_is_opened_once(reply):
    assert taught(opening("<think>\n"), ASK, says("assistant", reply)) == [(f"{OPENED}<think>\n", "T</think>R<|end|>")]


@pytest.mark.parametrize("empty", ["<think>\n\n</think>\n\n", "<|channel>thought\n<channel|>", "</think>"])
def test_an_empty_thought_that_only_inference_has_stays_in_the_prompt(empty):
    assert taught(opening(empty), ASK, says("assistant", "<b>R</b>")) == [(OPENED + empty, "<b>R</b><|end|>")]


@pytest.mark.parametrize(
    ("added", "reply", "shared"),
    [("<think>\n", "<tool>R", ""), ("<think>\n", "R", ""), ("<think></think>", "<think>T</think>R", "<think>")],
)
def test_a_reply_that_cannot_follow_the_prompt_of_inference_is_trained_as_written_and_counted(added, reply, shared):
    with pytest.warns(UserWarning, match=r"(?s)another at inference.*in 1 of 1 rows"):
        texts = taught(opening(added), ASK, says("assistant", reply))
    assert texts == [(OPENED + shared, f"{reply.removeprefix(shared)}<|end|>")]


@pytest.mark.parametrize(("closer", "end"), [("<|end|>", "<|end|>"), (";", "<|endoftext|>")])
def test_a_header_that_the_template_always_adds_is_not_trained(closer, end):
    maker = maker_for("{% for m in messages %}[{{ m.role }}]{{ m.content }}" + closer + "{% endfor %}[assistant]")
    assert taught(maker, ASK, says("assistant", "R")) == [(f"[user]Q{closer}[assistant]", f"R{end}")]


def test_no_token_spans_the_border_between_prompt_and_reply():
    maker = maker_for(TURNS.replace("]", "]\n") + "{% if add_generation_prompt %}{{ '[assistant]\\n' }}{% endif %}")
    (example,) = examples_of(maker, [ASK, says("assistant", "\nR")])
    assert example.prompt_ids == maker.tokenizer.apply_chat_template([ASK], add_generation_prompt=True).input_ids
    assert maker.tokenizer.decode(example.response_ids) == "\nR<|end|>"


@pytest.mark.parametrize(
    ("chat", "columns", "named"),
    [
        ([ASK, says("assistant", "R", reasoning_content="T")], {}, "'reasoning_content' of a message from 'assistant'"),
        ([ASK | {"name": "Ann"}, says("assistant", "R")], {}, "'name' of a message from 'user'"),
        ([ASK, says("assistant", "R")], {"tools": TOOLS}, "the column 'tools'"),
        ([ASK, says("assistant", "R")], {"chat_template_kwargs": {"effort": 1}}, "'effort' of chat_template_kwargs"),
        ([ASK, says("assistant", "R"), ASK], {}, "the turns after the last reply"),
        ([says("assistant", "Hi"), ASK, says("assistant", "R")], {}, "a reply that comes before the user's first"),
        ([ASK, says("assistant", "", tool_calls=[call("f", {})]), says("assistant", "R")], {}, "'tool_calls' of a"),
    ],
)
def test_what_is_not_trained_on_is_counted_and_teaches_nothing(chat, columns, named):
    with pytest.warns(UserWarning, match=rf"{named}.*, in 1 of 1 rows \(first in row 1\)"):
        assert [response for _, response in taught(opening(""), *chat, **columns)] == ["R<|end|>"]


def test_a_role_or_a_thought_that_the_template_drops_is_counted():
    chat = [says("developer", "Q"), ASK, says("assistant", "<think>T</think>R")]
    with warnings.catch_warnings(record=True, action="always") as caught:
        taught(maker_for(shipped("deepseek_r1_distill"), "<｜end▁of▁sentence｜>"), *chat)
    assert "'content' of a message from 'developer'" in str(caught[0].message)
    assert "the thought inside 'content' of a message from 'assistant'" in str(caught[0].message)


def test_a_sharegpt_call_is_a_tool_call_where_the_template_knows_those_and_else_its_own_text():
    spelled = '{"name":"year","arguments":{"day":1}}'
    chat = whole_chat([{"from": "human", "value": "Q"}, {"from": "function_call", "value": spelled}])
    assert taught(opening(""), *chat)[0][1] == f"{spelled}<|end|>"
    ((_, response),) = taught(maker_for(shipped("qwen2_5")), *chat)
    assert response == '<tool_call>\n{"name": "year", "arguments": {"day": 1}}\n</tool_call><|im_end|>'


def test_a_chat_that_the_template_refuses_is_named():
    with pytest.raises(PapoError, match=r"row 1: .*refuses.*alternate"):
        taught(maker_for(shipped("gemma")), ASK, ASK, says("assistant", "R"))
