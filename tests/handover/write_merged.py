"""Trains and merges a model of every family for `.ci/check_versions`: python -m tests.handover.write_merged FOLDER

Each is written as it is, and with tokens and a template that a script has added. Beside each lies what its tokenizer
gives here.
"""

import json
import sys
import tempfile
from pathlib import Path

from peft import LoraConfig

from tests.handover.support import merged
from tests.handover.tokenizing import observed
from tests.journeys.models import MODELS, folder_of
from tests.tiny import make_trainer
from trl_papo import load_model
from trl_papo.models import load_tokenizer


def write(family, edited, folder):
    with tempfile.TemporaryDirectory() as scratch:
        base = folder_of(family, Path(scratch))
        model, tokenizer = load_model(base), load_tokenizer(base)
        if edited:
            tokenizer.chat_template = "<plan>" + tokenizer.chat_template
        if edited and family != "mmada":  # whose image codes have the next ids
            tokenizer.add_tokens(["</plan>"])
            tokenizer.add_special_tokens({"extra_special_tokens": ["<plan>"]}, replace_extra_special_tokens=False)
            model.resize_token_embeddings(len(tokenizer))
        settings = {"processing_class": tokenizer, "peft_config": None if edited else LoraConfig(), "max_steps": 1}
        trainer = make_trainer(model, f"{scratch}/run", block_length=None, max_completion_length=4, **settings)
        trainer.train()
        trainer.save_model()
        merged(f"{scratch}/run", folder)
    (folder / "observed.json").write_text(json.dumps(observed(tokenizer)))


if __name__ == "__main__":
    for family in MODELS:
        write(family, False, Path(sys.argv[1], family))
        write(family, True, Path(sys.argv[1], f"{family}-edited"))
