"""Under the chat templates that TRL ships, SFT's ids are the template's own, and only the assistant's are trained."""

import itertools
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.training.chats import TOOLS, call, examples_of, maker_for, says, shipped, texts_of

# Each family's field for a thought, its end-of-text token, and what follows the prompt's last turn before a reply.
FAMILIES = {
    "qwen3": ("reasoning_content", "<|endoftext|>", "<|im_start|>assistant\n"),
    "qwen3_5_think": ("reasoning_content", "<|endoftext|>", "<|im_start|>assistant\n"),
    "glm4moe": ("reasoning_content", "<|endoftext|>", "<|assistant|>"),
    "gptoss": ("thinking", "<|call|>", "<|start|>assistant"),
    "llama3_1": (None, "<|end_of_text|>", "<|start_header_id|>assistant<|end_header_id|>\n\n"),
}
WORDS = st.text("ab 1é猫\n.{\"'", max_size=6)


@st.composite
def chats(draw, thought_field):
    """Each text has a label, such as U3, that says whose it is: the user's, a tool's, a thought or a reply."""
    numbers = itertools.count()

    def text(kind):
        return f"{draw(WORDS)}{kind}{next(numbers)}X{draw(WORDS)}"

    def thought():
        return {thought_field: text("T")} if thought_field and draw(st.booleans()) else {}

    chat = [says("system", text("S"))] * draw(st.booleans())
    for _ in range(draw(st.integers(1, 3))):
        chat.append(says("user", text("U")))
        for _ in range(draw(st.integers(0, 2))):
            chat.append(says("assistant", "", tool_calls=[call("weather", {"city": text("A")})], **thought()))
            chat.append(says("tool", text("O")))
        chat.append(says("assistant", text("R"), **thought()))
    return chat


def labels(value):
    return set(re.findall(r"[SUOTRA]\d+X", str(value)))


@pytest.mark.filterwarnings("ignore:These parts", "ignore:The chat template writes")
@pytest.mark.parametrize("name", FAMILIES)
@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(data=st.data())
def test_each_reply_is_trained_as_the_template_writes_the_chat_cut_after_it(name, data):
    field, eos, header = FAMILIES[name]
    maker, chat = maker_for(shipped(name), eos), data.draw(chats(field))
    tools = data.draw(st.sampled_from([None, TOOLS]))
    kwargs = data.draw(st.sampled_from([{}, {"enable_thinking": False}]))
    tokenizer, examples = maker.tokenizer, examples_of(maker, chat, tools=tools, chat_template_kwargs=kwargs)

    places = [place for place, message in enumerate(chat) if message["role"] == "assistant"]
    for place, example, (prompt, response) in zip(places, examples, texts_of(maker, examples), strict=True):
        whole = tokenizer.apply_chat_template(chat[: place + 1], tools=tools, tokenize=False, **kwargs)
        asked = tokenizer.apply_chat_template(chat[:place], tools=tools, add_generation_prompt=True, **kwargs).input_ids
        whole = whole.rstrip("\n") + eos * (name == "glm4moe")  # which ends a turn only by opening the next
        assert prompt + response == whole and example.response_ids[-1] in maker.special.stops
        if whole.startswith(tokenizer.decode(asked)):
            assert example.prompt_ids == asked
        if not (prompt.endswith("\n") and response.startswith("\n")):  # no token may span the border
            assert example.prompt_ids + example.response_ids == tokenizer(whole).input_ids
        assert labels(response) == labels(chat[place])
        assert re.fullmatch(r"\s*(<think>\s*(</think>\s*)?)?", prompt.rpartition(header)[2])
