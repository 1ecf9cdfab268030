"""The part of a model card that says how to load the model."""

from dataclasses import dataclass

from trl_papo.runs.notes import LOCAL, NOTES_FILE, Notes, hub_id

_WHOLE = """from transformers import {auto}, AutoTokenizer

path = {path!r}
tokenizer = AutoTokenizer.from_pretrained(path{trust})
model = {auto}.from_pretrained(path{trust})"""
_ADAPTER = """from peft import PeftModel
from transformers import {auto}, AutoTokenizer

path = {path!r}
tokenizer = AutoTokenizer.from_pretrained(path{trust})
base = {auto}.from_pretrained({base!r}{revision}{trust})
model = PeftModel.from_pretrained(base, path)"""
_GENERATE = """
inputs = tokenizer("The capital of France is", return_tensors="pt")
print(tokenizer.decode(model.generate(**inputs, max_new_tokens=32)[0]))"""
_WITH_US = """from trl_papo import load_model

path = {path!r}
model = load_model(path)"""


@dataclass(frozen=True)
class Usage:
    """How a model opens outside this package."""

    auto_class: str | None  # transformers' class that loads it; None if no code for it exists but ours
    has_code: bool = False  # that class runs code from the model's folder
    code_is_old: bool = True  # and was written for transformers 4
    masks: bool = True
    generates: bool = False  # its code is ours, whose `generate` denoises
    block_length: int | None = None  # where it is a part of the model
    is_adapter: bool = False
    base_revision: str | None = None  # the commit of the adapter's base, where one was asked for
    needs_merging: str | None = None  # why plain PEFT cannot open the adapter


def quick_start(usage: Usage, notes: Notes, repository: str | None) -> str:
    """Write the card's section on loading. `repository` is the model's hub id, where it has one."""
    path, parts = repository or "path/or/hub-id/of/this/model", ["## Quick start"]
    base = notes.models[-1] if notes.models else ""
    names = {
        "auto": usage.auto_class,
        "trust": ", trust_remote_code=True" * usage.has_code,
        "base": hub_id(base) or "path/to/the/base/model",
        "revision": f", revision={usage.base_revision!r}" if usage.base_revision else "",
        "path": path,
    }
    if usage.needs_merging:
        parts += [
            f"Plain PEFT cannot open this adapter, because {usage.needs_merging}. Merge it first:",
            f"```bash\ntrl-papo merge --model_name_or_path {path} --output_dir merged\n```",
        ]
        names["path"] = "merged"
    if usage.auto_class is None:
        parts.append("The base model came with no code of its own, so this one opens only with trl-papo.")
        code = _WITH_US
    else:
        code = (_ADAPTER if usage.is_adapter and not usage.needs_merging else _WHOLE) + _GENERATE * usage.generates
    parts.append(f"```python\n{code.format(**names)}\n```")
    if usage.auto_class and not usage.generates:
        needs = "The model's own code needs transformers 4. " * (usage.has_code and usage.code_is_old)
        work = "fills in masks" if usage.masks else "turns random tokens into text"
        parts.append(f"{needs}This is a diffusion model: it {work}, and does not write left to right.")
    if usage.block_length:
        parts.append(f"It attends in blocks of {usage.block_length} tokens, so a sampler must use that block length.")
    return "\n\n".join([*parts, *_asking(notes, path)]) + "\n\n"


def _asking(notes: Notes, path: str) -> list[str]:
    """Names the wording without quoting it."""
    settings = notes.settings
    habits = {
        "plain text and no chat template": settings.get("prompt_format") == "text",
        "a system prompt": settings.get("system_prompt"),
        "a prompt template": settings.get("prompt_template"),
        "arguments for the chat template": settings.get("chat_template_kwargs"),
        "an image encoder that is not published": str(settings.get("image_encoder")).startswith(LOCAL),
        f"completions of {settings.get('max_completion_length')} tokens": settings.get("max_completion_length"),
    }
    listed = "; ".join(habit for habit, applies in habits.items() if applies)
    return [
        f"It was trained with: {listed}. `{NOTES_FILE}` has these settings. " * bool(listed)
        + "To ask it with trl-papo:",
        f'```bash\ntrl-papo generate --model_name_or_path {path} --prompt "What is 17 * 3?"\n```',
    ]
