"""What the model card says."""

import html
import os
import re
from pathlib import Path

import yaml

from trl_papo.runs.notes import LOCAL, Notes, Score, hub_id
from trl_papo.runs.origin import Origin
from trl_papo.runs.usage import Usage, quick_start
from trl_papo.terminal import one_line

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
_MARKDOWN = re.compile(r"[\\`*~\[\]|$#{}:@]|(?<![^\W_])_|_(?![^\W_])")  # an underscore within a word is plain
_HEAD = re.compile(r"\A---\n(.*?)\n---\n.*(?=^This model is a fine-tuned version of )", re.S | re.M)
_SUMMARY = re.compile(r"^This model is a fine-tuned version of .*?(?=\nIt has been trained using |\n?\Z)", re.S | re.M)
_METHODS = {"sft": "masked supervised fine-tuning", "papo": f"[PAPO]({_HUB}/papers/{PAPER['id']})"}


def _as_text(name: str) -> str:
    """Spell a name so that neither Markdown nor HTML acts on it."""
    return html.escape(_MARKDOWN.sub(r"\\\g<0>", one_line(name)), quote=False)


def _as_code(name: str) -> str:
    """Nothing can be escaped between backticks, so what could end them, or act in another reader, is replaced."""
    return "`" + re.sub(r"[^\w .+=,()-]", "_", name) + "`"


def _named(name: str, address: str, kind: str) -> str:
    """A card is made to be published, so a local path gives only its last part."""
    if hub_id(name):
        return f"[{_as_text(name)}]({address}/{name})"
    return f"the local {kind} {_as_code(os.path.basename(os.path.abspath(name.removeprefix(LOCAL))))}"


def _summary(origin: Origin, data: str | None) -> str:
    models = [_named(name, _HUB, "model") if name else "a model made in a script" for name in origin.models]
    if data == "generated":
        rows = "generated problems"
    else:
        rows = _named(data, f"{_HUB}/datasets", "data") if data else "rows made in a script"
    task = f", with the task {_as_code(str(origin.settings['task']))}" if origin.settings.get("task") else ""
    return f"This model is a fine-tuned version of {', an adapter of '.join(models)}, on {rows}{task}."


def _head(metadata: str) -> str:
    """Write the card's YAML and title again, with the model's name as text."""
    fields = yaml.safe_load(metadata)
    name = str(fields.pop("model_name", ""))
    if not hub_id(fields.get("base_model")):
        fields.pop("base_model", None)
    spelled = re.sub(r"[^\w .-]", lambda match: f"\\U{ord(match[0]):08x}", name)  # YAML's escapes
    return f'---\n{yaml.safe_dump(fields)}model_name: "{spelled}"\n---\n\n# Model Card for {_as_text(name)}\n\n'


def _method(notes: Notes) -> str:
    method = _METHODS.get(notes.method or "") or f"the reinforcement learning method {_as_code(str(notes.method))}"
    updates = f" for {notes.updates:,} update{'s' * (notes.updates != 1)}" if notes.updates else ""
    weights = f"through a {_as_code(notes.adapter)} adapter" if notes.adapter else "in all its weights"
    return f"It was trained by trl-papo with {method}{updates}, {weights}."


def _scores(scores: list[Score]) -> str:
    def cells(score: Score) -> list[str]:
        data = _named(score.data, f"{_HUB}/datasets", "data") if score.data else "the task's"
        value = f"{100 * score.value:.1f}%" if "accuracy" in str(score.measure) else f"{score.value:.3g}"
        plain = (_as_text(str(each)) for each in (score.split, score.rows, score.length, score.measure))
        return [_as_code(str(score.task)), data, *plain, value]

    rows = [["task", "data", "split", "rows", "length", "measure", "score"], ["---"] * 7, *map(cells, scores)]
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return f"## Scores\n\nFrom `trl-papo eval`, before any merge.\n\n{table}\n" if scores else ""


def whole(name: str, notes: Notes, usage: Usage, licence: dict[str, str]) -> str:
    """Write the card of a model that stands apart from its run. `licence` is the base's, as its card has it."""
    base = notes.models[-1] if notes.models else ""
    library = "peft" if usage.is_adapter else "transformers"
    fields: dict[str, object] = {"library_name": library, "tags": ["trl-papo"], **licence}
    fields |= {key: value for key, value in (("base_model", base), ("datasets", notes.data)) if hub_id(value)}
    if notes.method:
        origin = Origin(notes.models or [""], settings={"task": notes.settings.get("task")})
        story = f"{_summary(origin, notes.data)}\n{_method(notes)}"
    else:
        story = (
            f"This model was made from {', an adapter of '.join(_named(each, _HUB, 'model') for each in notes.models)}."
        )
    head = _head(yaml.safe_dump(fields | {"model_name": name}))
    return f"{head}{story}\n\n{quick_start(usage, notes, None)}{_scores(notes.scores)}".rstrip() + "\n"


def mend(card: Path, origin: Origin, data: str | None, sections: str | None) -> None:
    """TRL's card says "None" for a local model, takes names for markup, and shows decoding from left to right.

    `sections` take the place of its quick start.
    """
    text = card.read_text(encoding="utf-8")
    text = _SUMMARY.sub(lambda _: _summary(origin, data), _HEAD.sub(lambda head: _head(head[1]), text))
    card.write_text(re.sub(r"## Quick start\n.*?(?=^## )", lambda _: sections or "", text, flags=re.S | re.M), "utf-8")


def of_run(notes: Notes, usage: Usage, repository: str | None) -> str:
    """Write what a run's card says beyond TRL's: how to load the model, its scores, and how it was trained."""
    return f"{quick_start(usage, notes, repository)}{_scores(notes.scores)}## Method\n\n{_method(notes)}\n\n"
