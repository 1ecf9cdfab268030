"""MATH500: competition problems whose answer is a LaTeX expression."""

import re
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from itertools import compress

from trl_papo.data import Record, find_column, parse_number
from trl_papo.data.cells import as_text, has_value, is_blank, read_cell
from trl_papo.data.record import Row
from trl_papo.grading.choices import closing_choice
from trl_papo.grading.final import MAX_LENGTH, Final, final_answer, untagged
from trl_papo.grading.latex import normalise
from trl_papo.grading.math_answers import verify_answers
from trl_papo.grading.replies import Completion, last_answer, last_box, reply_text, without_thought
from trl_papo.tasks.base import Grade, Reward, Task
from trl_papo.tasks.kinds import asked, for_own_rows, on_own_rows
from trl_papo.tasks.prompts import reply_format
from trl_papo.tasks.sources import HubSource

_SPREADSHEET_NUMBER = re.compile(
    r"-?(?:[0-9]+\.0+|[0-9.]+(?:E[+-]?|e[+-](?=[0-9]{2}))[0-9]+|[0-9]{1,3}(?:\s[0-9]{3})+)"
)
_MISSING_VALUE = re.compile(r"nan|-?inf|n/a|null|#[a-z/0]+[!?]?", re.IGNORECASE)
_WIDE_DIGITS = str.maketrans("０１２３４５６７８９", "0123456789")
_BOX_WITHOUT_BRACES = re.compile(r"\\boxed +([^\s${}]+)")  # a few of MATH's solutions end like this


def _reference(value: object) -> str:
    answer = as_text(untagged(value)).strip().translate(_WIDE_DIGITS)
    if _MISSING_VALUE.fullmatch(answer):
        raise ValueError("it marks a missing value; write the answer in LaTeX")
    if (box := last_box(answer)) is not None:
        answer = box.strip()
    if len(answer) > 2 and answer[0] == answer[-1] == "$" and "$" not in answer.strip("$"):
        answer = answer.strip("$").strip()
    if not normalise(answer) or len(answer) > MAX_LENGTH:
        raise ValueError(f"the answer must have 1 to {MAX_LENGTH} characters")
    if re.search(r"[\x00-\x09\x0b-\x1f]", answer):
        raise ValueError("it has a control character; in JSON, write each backslash twice")
    unescaped = re.sub(r"\\.", "", answer)
    if unescaped.count("{") != unescaped.count("}"):
        raise ValueError("its braces do not match")
    if _SPREADSHEET_NUMBER.fullmatch(answer):
        number = parse_number(answer)
        return f"{Decimal(number.numerator) / number.denominator:f}"
    return answer


def _boxed_reference(value: object) -> str:
    if untagged(solution := as_text(value)) != solution:
        return _reference(solution)
    found = _BOX_WITHOUT_BRACES.findall(solution) if (box := last_box(solution)) is None else [box]
    if not found:
        raise ValueError("it has no \\boxed{...} answer, and no answer tags")
    return _reference(found[-1])


def read_reference(record: Record) -> Row:
    """Read what grading needs of a row, whose wording may be the user's own."""
    return {"problem": asked(record.values, "problem"), "answer": read_cell(record, _reference, "answer")}


def _verdicts(rows: Sequence[Row], finals: Sequence[Final]) -> list[bool]:
    return verify_answers([row["answer"] for row in rows], finals, [row["problem"] for row in rows])


def boxed_format(completions: Sequence[Completion], **kwargs: object) -> list[float | None]:
    """1 for a box inside the answer tags, 0.75 for the tags alone, 0.5 for a box alone, else 0.25."""
    rewards = []
    for text in map(reply_text, completions):
        if (tagged := last_answer(text)) is not None:
            rewards.append(0.75 if last_box(tagged) is None else 1.0)
        else:
            rewards.append(0.25 if last_box(text) is None else 0.5)
    return for_own_rows("math500", kwargs, rewards)


def math_correctness(
    completions: Sequence[Completion], answer: Sequence[str], problem: Sequence[str] = (), **kwargs: object
) -> list[float | None]:
    """Give 2 when the reply has a box, and its final answer equals the reference."""

    def score(rows: list[Row], replies: list[str]) -> list[float]:
        finals = [final if final.boxes else Final("") for final in map(final_answer, replies)]
        return [2.0 * verdict for verdict in _verdicts(rows, finals)]

    columns = kwargs | {"answer": list(answer), "problem": list(problem)}
    return on_own_rows("math500", completions, columns, read_reference, score)


class Math500(Task):
    name = "math500"
    template = "Solve this problem.\n\n{problem}\n\n" + reply_format("\\boxed{the final answer}")
    train_source = HubSource("ankner/math-500")
    test_source = HubSource("HuggingFaceH4/MATH-500")

    def read_row(self, record: Record) -> Row:
        problem = read_cell(record, as_text, "problem").strip()
        column = find_column(record.values, "answer")
        if (column is None or is_blank(record.values[column])) and has_value(record, "solution"):
            return {"problem": problem, "answer": read_cell(record, _boxed_reference, "solution")}
        return {"problem": problem, "answer": read_cell(record, _reference, "answer")}

    def rewards(self) -> list[Reward]:
        return [boxed_format, math_correctness]

    def grade(self, rows: Sequence[Row], completions: Sequence[str]) -> list[Grade]:
        references = [row["answer"] for row in rows]
        verified = _verdicts(rows, [final_answer(without_thought(completion)) for completion in completions])
        return [
            Grade(float(box is not None and normalise(box) == normalise(reference)), float(verdict))
            for box, reference, verdict in zip(map(last_box, completions), references, verified, strict=True)
        ]

    def parse_answer(self, completion: str) -> str | None:
        final = final_answer(without_thought(completion))
        choice = closing_choice(final.ending)
        return choice.letter if choice and choice.is_labelled else normalise(final.text) or None

    def votes(self, row: Row, completions: Sequence[str]) -> list[str | None]:
        """Join each answer to the commonest one that `verified` would accept it for."""
        answers = list(map(self.parse_answer, completions))
        finals = {
            answer: final_answer(without_thought(text)) for answer, text in zip(answers, completions, strict=True)
        }
        waiting = [answer for answer, _ in Counter(sorted(filter(None, answers))).most_common()]
        leaders: dict[str | None, str] = {}
        while waiting:
            leader, *others = waiting
            reference = {"problem": row["problem"], "answer": leader if len(leader) == 1 else finals[leader].text}
            same = _verdicts([reference] * len(others), [finals[each] for each in others])
            leaders |= dict.fromkeys([leader, *compress(others, same)], leader)
            waiting = [each for each in others if each not in leaders]
        return list(map(leaders.get, answers))
