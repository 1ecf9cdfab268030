"""Reads the options of a multiple-choice problem, and the choice that a reply makes."""

import re
from dataclasses import dataclass

from trl_papo.grading.statements import DENIALS, DOUBTS, plain

_WRAPPED = re.compile(r"\\(?:text(?:bf|rm|it|normal)?|mbox|mathrm)\s*\{((?:[^{}]|\{[^{}]*\})*)\}")
_LABEL = re.compile(r"(?<![\w\\])\(?([A-J])[.):]|(?<![\w\\])\(([a-j])\)")
_NAMED = r"(?i:(?:option|choice|letter) )?"
_LETTER_FIRST = re.compile(rf"{_NAMED}(?:\(([A-Ja-j])\)[.:]?|([A-J])(?:([.):])|(?= |$)))(.*)")
_LETTER_LAST = re.compile(rf"(.+?),? \({_NAMED}([A-J])\)")
_ANNOUNCED = re.compile(r"\b(?:answer|option|choice)\b[* ]*(?:is\b)?[*: ]*", re.IGNORECASE)
_ANY_LETTER = re.compile(r"(?<![\w\\'])(?:[B-HJ]|[AI](?! [a-z]{2}))(?![\w'])")
_LONGEST_LINE = 1000


@dataclass(frozen=True)
class Choice:
    """A letter, and the text that came with it."""

    letter: str
    text: str = ""
    is_labelled: bool = True  # brackets or a stop set the letter apart, which `A + 1` lacks

    @property
    def is_firm(self) -> bool:
        """This is false where the text casts doubt, names another letter or continues a formula."""
        is_formula = not self.is_labelled or self.text.startswith(tuple("+*/^=,"))
        return not (is_formula or _has_doubt(self.text) or set(_ANY_LETTER.findall(self.text)) - {self.letter})


def _words(text: str) -> list[str]:
    return re.findall(r"[a-z']+", text.lower())


def _has_doubt(text: str) -> bool:
    """A denial counts only as the first word, since an explanation may well say what the other options are not."""
    words = _words(text)
    return not (DOUBTS.isdisjoint(words) and DENIALS.isdisjoint(words[:1]))


def unwrapped(text: str) -> str:
    """Return text in one spelling, and without the LaTeX commands that only set its type."""
    return plain(_WRAPPED.sub(r" \1 ", text).replace("**", ""))


def read_choice(answer: str) -> Choice | None:
    """Read `D`, `(D)`, `D. 11`, `option D` or `11 (D)`."""
    answer = unwrapped(answer)
    if found := _LETTER_FIRST.fullmatch(answer):
        text = re.sub(r"^- |^\(([^()]*)\)$", r"\1", found[4].strip()) if not found[3] else found[4].strip()
        return Choice((found[1] or found[2]).upper(), text, bool(found[1] or found[3] or not text))
    found = _LETTER_LAST.fullmatch(answer)
    return Choice(found[2], found[1]) if found else None


def options_of(problem: str) -> dict[str, str]:
    """Return the text of each option by its letter, from the problem's last list that begins with A and B."""
    text = "\n".join(map(unwrapped, problem.split("\n")))
    runs: list[list[re.Match[str]]] = []
    for label in _LABEL.finditer(text):
        place = ord((label[1] or label[2]).upper()) - ord("A")
        if place == 0:
            runs.append([label])
        elif runs and place == len(runs[-1]):
            runs[-1].append(label)
    labels = next((run for run in reversed(runs) if len(run) > 1), [])
    ends = [*(label.start() for label in labels[1:]), len(text)]
    options = (text[label.end() : end].strip().partition("\n")[0] for label, end in zip(labels, ends, strict=False))
    return {letter: option.strip(" ,;.") for letter, option in zip("ABCDEFGHIJ", options, strict=False)}


def closing_choice(ending: str) -> Choice | None:
    """Return the choice that the last such line announces, or that stands alone on the last line."""
    lines = [line.strip() for line in ending.split("\n") if re.search(r"\w", line) and len(line) <= _LONGEST_LINE]
    for place, line in reversed(list(enumerate(lines))):
        for mark in _ANNOUNCED.finditer(line):
            is_verdict = place == len(lines) - 1 or "answer" in mark[0].lower() or " is" in mark[0]
            if is_verdict and (choice := read_choice(line[mark.end() :] or "".join(lines[place + 1 : place + 2]))):
                if choice.text and not re.search("answer|:| is", mark[0], re.IGNORECASE) and line[: mark.start()] == "":
                    continue  # "Option A is too small" chooses nothing
                before = _words(re.split(r"[.!?] ", line[: mark.start()])[-1])
                after = lines[place + 1 + (mark.end() == len(line)) :]
                return None if (DOUBTS | DENIALS).intersection(before) or any(map(_has_doubt, after)) else choice
    alone = [choice for line in lines if (choice := read_choice(line)) and choice.is_labelled]
    return alone[0] if len(alone) == 1 and alone[0] == read_choice(lines[-1]) else None
