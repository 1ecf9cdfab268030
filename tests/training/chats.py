"""Chats, and a tokenizer under any chat template, for the tests of what `sft` trains on."""

import re
from functools import cache
from pathlib import Path

import trl
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from tests.shared import CHECKPOINTS
from trl_papo.models.checkpoints.loading import Checkpoint
from trl_papo.models.tokens import find_special_tokens
from trl_papo.tasks.lessons import Lesson
from trl_papo.training.examples import ExampleMaker
from trl_papo.training.sft import MaskedSFTConfig

SHIPPED = Path(trl.__file__).with_name("chat_templates")
TOOLS = [
    {
        "type": "function",
        "function": {
            "name": name,
            "description": f"Looks up {name}.",
            "parameters": {
                "type": "object",
                "properties": {key: {"type": "string", "description": key}},
                "required": [key],
            },
        },
    }
    for name, key in (("weather", "city"), ("year", "day"))
]


def says(role, content, **more):
    return {"role": role, "content": content, **more}


def call(name, arguments):
    return {"type": "function", "function": {"name": name, "arguments": arguments}}


def shipped(name):
    return (SHIPPED / f"{name}.jinja").read_text(encoding="utf-8")


@cache
def maker_for(template, eos="<|endoftext|>"):
    """Its tokenizer reads any text, and joins two line breaks into one token, as real ones do."""
    letters = [*sorted(pre_tokenizers.ByteLevel.alphabet()), "ĊĊ"]
    core = Tokenizer(models.BPE({letter: index for index, letter in enumerate(letters)}, [("Ċ", "Ċ")]))
    core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    core.decoder = decoders.ByteLevel()
    core.add_special_tokens(sorted({*re.findall(r"<[|｜][\w▁]+[|｜]?>|<\w+\|>", template), eos, "<mask>"}))
    named = {"eos_token": eos, "bos_token": "<s>", "mask_token": "<mask>", "chat_template": template}
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=core, **named)
    family = Checkpoint.open(str(CHECKPOINTS / "dream")).family
    family.config.update({"vocab_size": len(tokenizer), "max_position_embeddings": 100_000, "mask_token_id": None})
    family.config.eos_token_id = family.config.pad_token_id = None
    special = find_special_tokens(family.config, None, tokenizer, None)
    return ExampleMaker(tokenizer, family, special, MaskedSFTConfig("unused", max_length=100_000))


def examples_of(maker, chat, **columns):
    (examples,) = maker.examples([Lesson("row 1", chat, is_text=False, template_columns=columns)])
    return examples


def texts_of(maker, examples):
    """Each example's prompt and response."""
    return [tuple(map(maker.tokenizer.decode, (each.prompt_ids, each.response_ids))) for each in examples]
