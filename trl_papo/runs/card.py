"""What the model card says."""

import os
import re
from pathlib import Path

from trl_papo.runs.origin import Origin

PAPER = {
    "title": "Back on Track: Aligning Rewards and States for Reasoning in Diffusion Large Language Models",
    "id": "2606.08501",
    "citation": """@article{shao2026back,
    title  = {{Back on Track: Aligning Rewards and States for Reasoning in Diffusion Large Language Models}},
    author = {Yawen Shao and Jie Xiao and Kai Zhu and Yu Liu and Hongchen Luo and Xueyang Fu and Yang Cao and Wei Zhai
              and Zheng-Jun Zha},
    year   = 2026,
    eprint = {arXiv:2606.08501},
}""",
}

_HUB = "https://huggingface.co"
_QUICK_START = """## Quick start

```python
from trl_papo import SamplingConfig, generate, load_model
from transformers import AutoTokenizer

path = {path!r}
model, tokenizer = load_model(path), AutoTokenizer.from_pretrained(path)
prompt = tokenizer.apply_chat_template([{{"role": "user", "content": "What is 17 * 3?"}}], add_generation_prompt=True)
trajectory = generate(model, [prompt["input_ids"]], SamplingConfig(max_completion_length=128))
print(tokenizer.decode(trajectory.completion_ids[0], skip_special_tokens=True))
```

"""


def hub_id(name: str | None) -> str | None:
    is_hub_id = name is not None and re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name) and not os.path.exists(name)
    return name if is_hub_id and name != "generated" else None


def _named(name: str, address: str, kind: str) -> str:
    """A card is made to be published, so a local path gives only its last part."""
    if hub_id(name):
        return f"[{name}]({address}/{name})"
    shown = re.sub(r"[^\w .+=,()-]", "_", os.path.basename(os.path.abspath(name)))
    return f"the local {kind} `{shown}`"


def _summary(origin: Origin, data: str | None) -> str:
    models = [_named(name, _HUB, "model") if name else "a model made in a script" for name in origin.models]
    if data == "generated":
        rows = "generated problems"
    else:
        rows = _named(data, f"{_HUB}/datasets", "data") if data else "rows made in a script"
    task = f", with the task `{origin.settings['task']}`" if origin.settings.get("task") else ""
    return f"This model is a fine-tuned version of {', an adapter of '.join(models)}, on {rows}{task}."


def mend(card: Path, origin: Origin, data: str | None, repository: str | None) -> None:
    """TRL's card says "None" for a local model, and shows a pipeline that decodes left to right."""
    quick_start = _QUICK_START.format(path=repository or "path/or/hub-id/of/this/model")
    text = card.read_text(encoding="utf-8")
    text = re.sub(r"^This model is a fine-tuned version of .*", lambda _: _summary(origin, data), text, flags=re.M)
    card.write_text(re.sub(r"## Quick start\n.*?(?=^## )", lambda _: quick_start, text, flags=re.S | re.M), "utf-8")
