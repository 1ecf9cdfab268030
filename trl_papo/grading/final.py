"""Where a reply's final answer is. This one rule serves the `verified` protocol of every task with a short answer.

1. The last answer tags that hold an answer, closed or not. Otherwise the whole reply.
2. There, the last box, with any boxes that only "and", "or" or a comma parts from it. One that the reply's end cuts off
   is no answer, and no earlier box stands in for it.
3. With no box: all that the tags hold; or with no tags, the last line marked as the answer, else a closing sentence.
"""

import re
from dataclasses import dataclass
from itertools import pairwise

from trl_papo.grading.replies import CLOSE, OPEN, box_spans, without_thought

MAX_LENGTH = 1000  # characters; far above any answer. It bounds the work on text that is none

_BOX = re.compile(r"\\(?:boxed|fbox)\s*\{")
# Slips of the pen that leave the answer plain: a box with no backslash, an empty one, and one that is never closed.
_SLIPS = [
    (re.compile(r"(?:\\\.|(?<![\\\w]))boxed\{"), r"\\boxed{"),
    (re.compile(r"\\boxed\{[ .]{0,5}\}"), ""),
    (
        re.compile(r"\\boxed\{((?:[^{}<>\n]|\{[^{}\n]{0,99}\}){1,99}?)(?:\\text\{[a-z ]+)?(?:>\s*$|(?=\n?</answer))"),
        r"\\boxed{\1}",
    ),
]
_TAG = re.compile(r"</?(?:reasoning|answer)>")
_JOINED = re.compile(r"\}(?:and|or|\\text|\\q?quad|[a-z](?:_\w)? ?=|[\s,;$(){}\[\]\\])*(?:boxed|fbox)\s*\{")
_POINTS_ELSEWHERE = re.compile(r"[^\d\\]*")
_MARKED = re.compile(r"(?:^####(?= *[-$\d][^\n]{0,30}$)|\banswer[* ]*(?:is\b|:)[*: ]*\s?)(.+)", re.I | re.M)
_SENTENCE_END = re.compile(r"(?<=[.!?])\s+|\n")


@dataclass(frozen=True)
class Final:
    passage: str  # the text in which it stands
    boxes: tuple[str, ...] = ()
    ending: str = ""  # what follows the last box, or with no box the reply's end. A choice may be made there

    @property
    def text(self) -> str:
        """Several boxes are a list."""
        text = ", ".join(self.boxes) or self.passage
        return text if len(text) <= MAX_LENGTH else ""


def tagged_answer(reply: str) -> str | None:
    """Tags that hold only "..." or words such as "see above" give way to earlier tags, and to a box."""
    sections = [part.partition(CLOSE[:-1])[0].strip() for part in reversed(reply.split(OPEN)[1:])]
    for section in sections:
        if not _POINTS_ELSEWHERE.fullmatch(section) or section.strip(".()").isalpha():
            return section
    return None if _BOX.search(reply) else next((each for each in sections if re.search(r"\w", each)), None)


def untagged(reference: object) -> object:
    """Return what a reference's answer tags hold, or the reference itself if it has none."""
    if not isinstance(reference, str) or OPEN not in reference:
        return reference
    reply = without_thought(reference)
    return tagged_answer(reply) or (reply if _BOX.search(reply) else "")


def _last_boxes(text: str) -> tuple[str, ...] | None:
    """None where the last box is cut off."""
    spans = box_spans(text)
    if _BOX.search(text, spans[-1][1] if spans else 0):
        return None
    run = spans[-1:]
    for (later, _), earlier in pairwise(reversed(spans)):
        if later - earlier[1] > 40 or not _JOINED.fullmatch(text, earlier[1], later):
            break
        run.append(earlier)
    return tuple(dict.fromkeys(text[start:end].strip() for start, end in reversed(run)))


def _closing_line(ending: str) -> str:
    ending = ending.strip()
    if marked := _MARKED.findall(ending):
        return _SENTENCE_END.split(marked[-1].strip())[0]
    sentence = _SENTENCE_END.split(ending)[-1]
    is_whole = sentence.rstrip("*").endswith((".", "!", "$", "\\]", "\\)")) or len(ending.split()) == 1
    return sentence if is_whole else ""


def final_answer(reply: str) -> Final:
    """Its text is empty where there is none."""
    for slip, mended in _SLIPS:
        reply = slip.sub(mended, reply)
    tagged = tagged_answer(reply)
    if (boxes := _last_boxes(reply if tagged is None else tagged)) is None:
        return Final("")
    text = reply if tagged is None else tagged
    end = box_spans(text)[-1][1] + 1 if boxes else 0
    ending = _TAG.sub("\n", text[end:][-2 * MAX_LENGTH :])
    if tagged is not None:
        return Final(tagged, boxes, ending)
    return Final(reply[:end].rpartition("\n")[2] if boxes else _closing_line(ending), boxes, ending)
