"""Whether a LaTeX answer equals its reference. math-verify does the algebra, and is asked only what it judges well.

Left alone, it takes a variable for a unit, a word for a product, a time for a ratio, and an equation for its right
side, and it ignores a numeral's base. Those kinds are settled here first.
"""

import re
from collections.abc import Sequence

from trl_papo.grading.choices import Choice, closing_choice, options_of, read_choice
from trl_papo.grading.final import Final
from trl_papo.grading.math_pool import POOL, Pair
from trl_papo.grading.statements import Statement, givens, plain, read_statement

_INTEGER = re.compile(r"-?[0-9]+")
_TIME = re.compile(r"[0-9]{1,2}(?::[0-5][0-9]){1,2}")
_NUMERAL = re.compile(r"\(?(-?[0-9][0-9A-F.]*|[A-F][0-9A-F]+)\)?_\{?([0-9]+)\}?")
_NAME = re.compile(r"(?:m?\\angle)?(?:[A-Za-z]+|\\[a-z]+)(?:_\{?\w+\}?|')?(?:\^\{-1\})?(?:\([\w,.-]*\))?|\([a-z,]+\)")
_COMPOUND = re.compile(r"^\d|[-+*/^|!]|\\(?:frac|sqrt|cdot|times)")
_EXPLANATION = re.compile(r"(?:[A-Za-z']+,? ){2}[A-Za-z']{2}")
_CLAUSE_END = re.compile(r"\. |,? (?:because|since) ")
_UNITS = {
    name: spellings.split()[0]
    for spellings in (
        *("mm millimeter", "cm centimeter centimetre", "m meter metre", "km kilometer kilometre"),
        *("inch in inche", "ft foot feet", "yard yd", "mile mi", "g gram", "kg kilogram", "pound lb", "ounce oz"),
        *("ml milliliter", "l liter litre", "second sec", "minute min", "hour hr h", "day", "week", "month", "year"),
        *("cent", "dollar", "degree", "radian", "am", "pm"),
    )
    for name in spellings.split()
}


def _squeezed(text: str) -> str:
    return "".join(text.split())


def _unit(statement: Statement) -> str | None:
    return next((_UNITS[name] for word in statement.words if (name := word.removesuffix("s")) in _UNITS), None)


def _value(statement: Statement) -> str:
    """Several values are one answer only as a list."""
    values = dict.fromkeys(statement.values)
    value = ", ".join(values) if statement.listed or len(values) == 1 else ""
    return re.sub(r"(?<=[\d}])\s*\\approx[^,]*|^[a-z]\s*\\in(?![a-z])", "", value).replace("\\approx", "=").strip()


def _word(statement: Statement) -> str | None:
    """An answer that is a name, a choice such as (C), or letters in an order."""
    if not statement.values:
        return "".join(statement.words) or None
    letters = re.sub(r"[\s()]", "", _value(statement))
    return letters.casefold() if re.fullmatch("[A-Z]+", letters) and not statement.words else None


def _items(value: str) -> list[str]:
    """The parts between commas that no bracket holds."""
    items, depth = [""], 0
    for character in value:
        depth += (character in "([{") - (character in ")]}")
        items += [""] if character == "," and not depth else [items.pop() + character]
    return items


def _solved(value: str, problem: str) -> str | None:
    """What `x = 3` or `1 + 2 = 3` says. None for an equation that is still to be solved.

    A left side with operators in it counts only if the problem asks for it: it stands there, and in no equation.
    """
    results = []
    for item in _items(value):
        left, *rest = item.split("=")
        side = _squeezed(left)
        is_constant = not re.search(r"(?<![\\a-z])[a-zA-Z]", side)
        is_asked = (side in problem or not _COMPOUND.search(side)) and f"{side}=" not in problem
        if rest and not (is_constant or is_asked or _NAME.fullmatch(side)):
            return None
        results.append(rest[-1] if rest else left)
    return ",".join(results).strip()


def _literal(expected: str, given: str) -> bool | None:
    """For integers, times and numerals in a base, which need no algebra. None for any other pair."""
    if _INTEGER.fullmatch(expected) and _INTEGER.fullmatch(given):
        return int(expected) == int(given)
    if _TIME.fullmatch(expected) or _TIME.fullmatch(given):
        return expected.lstrip("0").removesuffix(":00") == given.lstrip("0").removesuffix(":00")
    first, second = _NUMERAL.fullmatch(expected), _NUMERAL.fullmatch(given)
    if first:  # the problem names the base, so an answer may leave it out
        return first.groups() == second.groups() if second else first[1] == given
    return False if second else None


def _questions(reference: str, answer: str, problem: str) -> bool | list[Pair]:
    """The verdict, or else the pairs of which math-verify must accept one."""
    if _squeezed(plain(answer)) == _squeezed(plain(reference)):
        return True
    wanted, stated = read_statement(reference), read_statement(answer, givens(problem, answer))
    if (word := _word(wanted)) is not None or not stated.values:
        return word is not None and word == (_word(stated) or _squeezed(_value(stated)).strip("()").casefold())
    if len({_unit(wanted), _unit(stated)} - {None}) > 1:
        return False
    expected: str | None = _value(wanted)
    given: str | None = _value(stated)
    if ("=" in _value(wanted)) != ("=" in _value(stated)):
        expected, given = _solved(_value(wanted), ""), _solved(_value(stated), _squeezed(plain(problem)))
    if not expected or not given:
        return False
    pairs = [(expected.removesuffix("%"), given.removesuffix("%"))]
    if expected.endswith("%") != given.endswith("%"):  # 25% may be written for 25, or for a quarter
        pairs.append((re.sub(r"(.*)%$", r"(\1)/100", expected), re.sub(r"(.*)%$", r"(\1)/100", given)))
    verdicts = [_literal(*(re.sub(r"\s*([-:_])\s*", r"\1", side.strip()) for side in pair)) for pair in pairs]
    open_pairs = (pair for pair, verdict in zip(pairs, verdicts, strict=True) if verdict is None)
    return any(verdicts) or [(first, f"\\boxed{{{second}}}") for first, second in open_pairs]


def _is_option(choice: Choice, options: dict[str, str]) -> bool | list[Pair]:
    """Tell whether the text beside a letter is that option's, or an explanation that does not contradict it."""
    if not choice.text or choice.letter not in options:
        return not choice.text or (choice.is_firm and not options)
    own, text = options[choice.letter], choice.text
    if text.casefold() == own.casefold():
        return True
    if not choice.is_firm:
        return False
    if not _EXPLANATION.match(text):
        own, text = (_CLAUSE_END.split(each)[0] for each in (own, text))
        is_same = re.fullmatch(rf"{re.escape(text)}(?:(?<=\d) [a-z]+/[a-z]+)?", own, re.IGNORECASE)  # less a unit
        return bool(is_same) or _questions(own, text, "")
    others = (option for letter, option in options.items() if letter != choice.letter and option)
    return not any(option.casefold() == text.casefold() or _questions(option, text, "") is True for option in others)


def _judged(reference: str, final: Final, problem: str) -> bool | list[Pair]:
    """Judge a choice by its letter, and any other answer by its value."""
    wanted = read_choice(reference)
    options = options_of(problem) if wanted else {}

    def is_choice(choice: Choice) -> bool:
        return choice.is_labelled or _is_option(choice, options) is True

    if wanted and (not wanted.text or (options and _is_option(wanted, options) is True)):
        found = filter(None, (closing_choice(final.ending), read_choice(final.text)))
        if choices := list(filter(is_choice, found))[: 2 if final.boxes else 1]:  # a box and a closing line must agree
            return {each.letter for each in choices} == {wanted.letter} and _is_option(choices[-1], options)
    return bool(final.text) and _questions(reference, final.text, problem)


def verify_answers(references: Sequence[str], finals: Sequence[Final], problems: Sequence[str]) -> list[bool]:
    """Tell for each final answer whether it equals its reference."""
    asked = [_judged(*each) for each in zip(references, finals, problems, strict=True)]
    pairs = [pair for each in asked if not isinstance(each, bool) for pair in each]
    verdicts = dict(zip(pairs, POOL.verify(pairs), strict=True))
    return [each if isinstance(each, bool) else any(verdicts[pair] for pair in each) for each in asked]
