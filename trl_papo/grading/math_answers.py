"""Finds a reply's LaTeX answer, and says whether it equals the reference."""

import re
from collections.abc import Sequence

from trl_papo.grading.math_pool import POOL
from trl_papo.grading.replies import last_answer, last_box

MAX_ANSWER = 1000  # characters; the longest in MATH500 has under a hundred
_BOXED_INTEGER = re.compile(r"\\boxed\{(?:0|-?[1-9][0-9]*)\}")
_PROSE = re.compile(r"(?:^|\s)[A-Za-z]{4}|\sis\s|(?<!\\)\$|\\[(\[]")  # words, or math in its own delimiters


def final_answer(text: str) -> str:
    """The last box, else what the answer tags hold; empty when there is neither."""
    return (last_box(text) or "").strip() or (last_answer(text) or "").strip()


def in_box(answer: str) -> str:
    answer = " ".join(answer.split())
    return f"\\boxed{{{answer}}}" if 0 < len(answer) <= MAX_ANSWER else ""


def text_to_verify(text: str) -> str:
    """The final answer in a box or, where the reply does not set it apart, the prose in which to look for it."""
    if box := (last_box(text) or "").strip():
        return in_box(box)
    tagged = (last_answer(text) or "").strip()
    if not tagged or "boxed" in tagged:  # an empty or broken box is no answer of its own
        return text.strip()[-MAX_ANSWER:]
    return tagged[-MAX_ANSWER:] if _PROSE.search(tagged) else in_box(tagged)


def verify_answers(references: Sequence[str], texts: Sequence[str]) -> list[bool]:
    """Whether each text gives its reference. Only pairs that need algebra reach math-verify."""
    verdicts = [False] * len(texts)
    open_pairs = {}
    for index, (reference, text) in enumerate(zip(references, texts, strict=True)):
        expected = in_box(reference)
        if text == expected or (_BOXED_INTEGER.fullmatch(text) and _BOXED_INTEGER.fullmatch(expected)):
            verdicts[index] = text == expected
        elif text:
            open_pairs[index] = (reference, text)
    for index, verdict in zip(open_pairs, POOL.verify(list(open_pairs.values())), strict=True):
        verdicts[index] = verdict
    return verdicts
