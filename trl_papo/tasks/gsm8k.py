"""GSM8K: grade-school word problems whose answer is a number."""

import re
from collections.abc import Sequence
from fractions import Fraction

from trl_papo.data import Record, parse_number
from trl_papo.data.cells import as_text, read_cell
from trl_papo.data.record import Row
from trl_papo.grading.final import untagged
from trl_papo.grading.quantities import final_value, paper_value
from trl_papo.grading.replies import CLOSE, OPEN, Completion, last_answer, last_box, reply_text, without_thought
from trl_papo.tasks.base import Grade, Reward, Task
from trl_papo.tasks.kinds import asked, for_own_rows, on_own_rows
from trl_papo.tasks.prompts import laid_out, reply_format
from trl_papo.tasks.sources import HubSource

_PLACED_TAGS = ("<reasoning>\n", "\n</reasoning>\n", "\n<answer>\n", "\n</answer>")
_BETWEEN_SECTIONS = re.compile(r"</reasoning>\s*<answer>")
_INTEGER = re.compile(r"[+-]?[0-9]+")
_CALCULATOR_NOTE = re.compile(r"<<[^<>]*>>")


def reference_value(answer: object) -> Fraction:
    """Return the number in the answer tags or after `####`, or the whole answer where it is a bare number."""
    if isinstance(tagged := untagged(answer), str) and tagged != answer:
        answer = last_box(tagged) or tagged
    number = answer.rpartition("####")[2].strip() if isinstance(answer, str) else answer
    try:
        value = parse_number(number)
    except ValueError as error:
        cause = f" ({error})" if len(str(number)) < 40 else ""
        raise ValueError(f"it must be a number or end with '#### number'{cause}") from error
    if max(abs(value.numerator), value.denominator) >= 10**100:
        raise ValueError("it has more than 100 digits")
    return value


def _worked_reply(answer: object) -> str:
    working, _, number = str(answer).rpartition("####")
    if not working.strip():
        raise ValueError("SFT needs the working before '#### number'")
    value = reference_value(answer)
    return laid_out(_CALCULATOR_NOTE.sub("", working).strip(), str(value) if value.denominator == 1 else number.strip())


def read_reference(record: Record) -> Row:
    """Read what grading needs of a row, whose wording may be the user's own."""
    return {"question": asked(record.values, "question"), "answer": read_cell(record, reference_value, "answer")}


def xml_structure(completions: Sequence[Completion], **kwargs: object) -> list[float | None]:
    """0.125 for each tag that is placed once, less 0.001 for each visible character after the answer."""
    rewards = []
    for text in map(reply_text, completions):
        start = text.rpartition(CLOSE)[0].rfind(OPEN)
        trailing = text[max(start, 0) :].partition(CLOSE)[2]
        placed = sum(text.count(tag) == 1 for tag in _PLACED_TAGS)
        rewards.append(0.125 * placed - 0.001 * sum(map(len, trailing.split())))
    return for_own_rows("gsm8k", kwargs, rewards)


def soft_format(completions: Sequence[Completion], **kwargs: object) -> list[float | None]:
    """0.5 when the whole reply is a reasoning section and then an answer section."""
    texts = (reply_text(completion).strip() for completion in completions)
    rewards = [
        0.5 * bool(text.startswith("<reasoning>") and text.endswith(CLOSE) and _BETWEEN_SECTIONS.search(text))
        for text in texts
    ]
    return for_own_rows("gsm8k", kwargs, rewards)


def strict_format(completions: Sequence[Completion], **kwargs: object) -> list[float | None]:
    """0.5 when, besides, each tag appears once and on a line of its own."""
    return for_own_rows("gsm8k", kwargs, [0.5 * _is_strict(reply_text(completion)) for completion in completions])


def _is_strict(text: str) -> bool:
    return (
        text.startswith("<reasoning>\n")
        and "\n</reasoning>\n<answer>\n" in text
        and text.removesuffix("\n").endswith("\n</answer>")
        and all(text.count(tag.strip()) == 1 for tag in _PLACED_TAGS)
    )


def integer_answer(completions: Sequence[Completion], **kwargs: object) -> list[float | None]:
    """0.5 when the answer tags hold an integer and nothing else."""
    answers = (last_answer(reply_text(completion)) or "" for completion in completions)
    return for_own_rows("gsm8k", kwargs, [0.5 * bool(_INTEGER.fullmatch(answer.strip())) for answer in answers])


def gsm8k_correctness(
    completions: Sequence[Completion], answer: Sequence[object], **kwargs: object
) -> list[float | None]:
    """Give 2 when the final answer has the reference's value."""

    def score(rows: list[Row], replies: list[str]) -> list[float]:
        pairs = zip(rows, replies, strict=True)
        return [2.0 * (final_value(reply, row["question"]) == row["answer"]) for row, reply in pairs]

    return on_own_rows("gsm8k", completions, kwargs | {"answer": list(answer)}, read_reference, score)


class GSM8K(Task):
    name = "gsm8k"
    template = "Solve this problem.\n\n{question}\n\n" + reply_format("the final number alone")
    train_source = test_source = HubSource("openai/gsm8k", "main")

    def read_row(self, record: Record) -> Row:
        return {
            "question": read_cell(record, as_text, "question").strip(),
            "answer": str(read_cell(record, reference_value, "answer")),
        }

    def worked_reply(self, record: Record) -> str:
        return read_cell(record, _worked_reply, "answer")

    def rewards(self) -> list[Reward]:
        return [xml_structure, soft_format, strict_format, integer_answer, gsm8k_correctness]

    def grade(self, rows: Sequence[Row], completions: Sequence[str]) -> list[Grade]:
        grades = []
        for row, completion in zip(rows, completions, strict=True):
            reference = reference_value(row["answer"])
            paper = paper_value(completion) == float(reference)
            verified = final_value(without_thought(completion), asked(row, "question")) == reference
            grades.append(Grade(float(paper), float(verified)))
        return grades

    def parse_answer(self, completion: str) -> str | None:
        value = final_value(without_thought(completion))
        return None if value is None else str(value)

    def votes(self, row: Row, completions: Sequence[str]) -> list[Fraction | None]:
        """Vote for the value that `verified` reads."""
        return [final_value(without_thought(completion), asked(row, "question")) for completion in completions]
