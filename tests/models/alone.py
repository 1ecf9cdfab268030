"""Runs a converted model in a process where trl_papo cannot be imported."""

import json
import os
import subprocess
import sys

_SCRIPT = """
import json, sys
sys.modules["trl_papo"] = None
from transformers import AutoModelForCausalLM, AutoTokenizer

folder, chats, settings = json.load(sys.stdin)
model = AutoModelForCausalLM.from_pretrained(folder, trust_remote_code=True, dtype="float32")
tokenizer = AutoTokenizer.from_pretrained(folder, trust_remote_code=True)
results = {}
for side in ("left", "right"):
    tokenizer.padding_side = side
    batch = tokenizer.apply_chat_template(
        chats, add_generation_prompt=True, padding=True, return_dict=True, return_tensors="pt"
    )
    ids, mask = batch["input_ids"], batch["attention_mask"]
    results[side] = model.generate(ids, attention_mask=mask, **settings)[:, ids.shape[1] :].tolist()
print(json.dumps(results))
"""


def through_stop(rows, stops):
    return [row[: next((index + 1 for index, token in enumerate(row) if token in stops), None)] for row in rows]


def completions_alone(folder, chats, stops, **settings):
    """The completions of a batch that is padded on the left, which must be those of one padded on the right."""
    result = subprocess.run(
        [sys.executable, "-c", _SCRIPT],
        input=json.dumps([str(folder), chats, settings]),
        env={**os.environ, "HF_MODULES_CACHE": f"{folder}-modules"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr
    padded = json.loads(result.stdout.splitlines()[-1])
    assert padded["left"] == padded["right"]
    return through_stop(padded["left"], stops)
