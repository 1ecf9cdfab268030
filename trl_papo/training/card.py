"""What the model card says."""

import re
from pathlib import Path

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

_QUICK_START = """## Quick start

```python
from trl_papo import SamplingConfig, generate, load_model
from transformers import AutoTokenizer

path = "path/or/hub-id/of/this/model"
model, tokenizer = load_model(path), AutoTokenizer.from_pretrained(path)
prompt = tokenizer.apply_chat_template([{"role": "user", "content": "What is 17 * 3?"}], add_generation_prompt=True)
trajectory = generate(model, [prompt["input_ids"]], SamplingConfig(max_completion_length=128))
print(tokenizer.decode(trajectory.completion_ids[0], skip_special_tokens=True))
```

"""


def replace_quick_start(output_dir: str) -> None:
    """TRL's shows a text-generation pipeline, which decodes left to right."""
    path = Path(output_dir, "README.md")
    text = path.read_text(encoding="utf-8")
    path.write_text(re.sub(r"## Quick start\n.*?(?=^## )", lambda _: _QUICK_START, text, flags=re.S | re.M), "utf-8")
