"""A tiny model that writes one token everywhere, and whose think tags are special tokens."""

import json
from pathlib import Path

from tests.evaluation.support import write_digit_model
from tests.tiny import CHARACTERS, TEMPLATE

OPEN, CLOSE = CHARACTERS.index("y"), CHARACTERS.index("z")  # the tags take these letters' places


def write_thinker(bert, token, folder, opens=True):
    """With `opens`, the chat template ends the prompt inside a thought."""
    folder = Path(write_digit_model(bert, token, folder))
    tokenizer = json.loads((folder / "tokenizer.json").read_text())
    for letter, tag in (("y", "<think>"), ("z", "</think>")):
        tokenizer["model"]["vocab"][tag] = index = tokenizer["model"]["vocab"].pop(letter)
        tokenizer["added_tokens"].append(tokenizer["added_tokens"][-1] | {"id": index, "content": tag})
    (folder / "tokenizer.json").write_text(json.dumps(tokenizer))
    (folder / "chat_template.jinja").write_text(TEMPLATE + "{{ '<think>\\n' }}" * opens)
    return str(folder)
