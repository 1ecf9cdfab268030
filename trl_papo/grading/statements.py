"""The one normaliser of the `verified` protocol: an answer without its decoration, parted into values and words."""

import re
from dataclasses import dataclass
from itertools import pairwise

_SIGNS = str.maketrans(
    {
        **dict(zip("０１２３４５６７８９＋＝，（）", "0123456789+=,()", strict=True)),
        **dict.fromkeys("\u2212\u2010\u2011\u2013\u2014－", "-"),
        **dict.fromkeys("\u00a0\u2009\u202f~\n\t", " "),
        **dict.fromkeys("€£¥₹`°«»", ""),
        **dict.fromkeys("×✕", "\\times "),
        **dict.fromkeys("·⋅∗", "\\cdot "),
        **{
            "÷": "\\div ",
            "π": "\\pi ",
            "∞": "\\infty ",
            "±": "\\pm ",
            "∪": "\\cup ",
            "∈": "\\in ",
            "²": "^2",
            "³": "^3",
        },
        **{"≤": "\\le ", "≥": "\\ge ", "≠": "\\ne ", "≈": "\\approx ", "。": "."},
        **{"½": "\\frac{1}{2}", "⅓": "\\frac{1}{3}", "⅔": "\\frac{2}{3}", "¼": "\\frac{1}{4}", "¾": "\\frac{3}{4}"},
    }
)
_BRACED = r"\s*\{((?:[^{}]|\{[^{}]*\})*)\}"
_SHORT_WORDS = "is|if|of|or|to|at|in|on|up|so|be|we|it|by|an|as|no|he|am|pm|cm|mm|km|kg|mg|ml|ft|oz|lbs?|hrs?|mph|sq"
_FUNCTIONS = "sin|cos|tan|cot|sec|csc|log|exp|arcsin|arccos|arctan|mod|inf"
# Each pattern and its plain spelling, in order. «These marks» set words apart from mathematics.
_SPELLINGS = [
    (re.compile(pattern), plain)
    for pattern, plain in [
        (r"(?<=\d)(?:,\\!\s?|\{,\}|\\[,;: ])(?=\d{3}(?!\d))", ""),  # between thousands
        (r"\\?\$|(?<!\\)\\[()\[\]!]|\\(?:left|right|displaystyle|[bB]igg?[lr]?)(?![a-z])|\^\{?\\circ\}?|\\degree", ""),
        (r"(?<!\\)\\[,;: ]|\\q?quad", " "),
        (r"(?<![\w)}*])\*{1,2}(?=\S)([^*](?:.*?[^*\s])??)\*\*(?![\w(])", r"\1"),  # Markdown's bold
        (r"\\(?:boxed|fbox|mathbf|bm|boldsymbol|underline)" + _BRACED, r"\1"),
        (r"(?<=[a-z])(?=\\(?:mathrm|text)\{[eid]\})", " "),
        (r"\\(?:mathrm|text)\{([eid])\}", r"\1"),  # upright constants
        (r"\\[dtc]frac", r"\\frac"),
        (r"√\s*(?:\(([^()]*)\)|(\w+))", r"\\sqrt{\1\2}"),
        (r"<=|\\leq(?:slant)?", r"\\le "),
        (r">=|\\geq(?:slant)?", r"\\ge "),
        (r"(?<=[a-z ])!=|\\neq", r"\\ne "),
        (r"\\?%", "%"),
        (r"\b([ap])\.m\b\.?", r"\1m"),
    ]
]
_UPRIGHT = re.compile(r"\\(?:text(?:bf|rm|it|normal)?|mbox|mathrm)" + _BRACED)
_BARE_WORD = re.compile(
    rf"(?<![^\s(/])(?!(?:{_FUNCTIONS})\b)"
    rf"(?:(?=[a-z']*[aeiou])[a-z][a-z']{{2,}}(?:-[a-z]{{3,}})?|{_SHORT_WORDS}|[ai](?= [a-z]{{3}}))"
    r"(?![^\s.,:;!?)/^])",
    re.IGNORECASE,
)
_WORD = re.compile(r"«([^«»]*)»(?:\^\{?[23]\}?)?")  # with the power of a unit
_GROUPED = re.compile(r"(-? ?[1-9]\d{0,2})((?:,\d{3})+|(?: \d{3})+)(\.\d+)?")

_LINKS = {"is", "are", "was", "were", "be", "equals", "answer"}
_HEDGES_BEFORE = {"not", "isn't", "than", "least", "most", "over", "under", "above", "below", "between", "except"}
_HEDGES_BEFORE |= {"half", "twice", "root", "maybe"}
_HEDGES_AFTER = {"or", "squared", "cubed", "factorial", "halves", "thirds", "quarters"}
DOUBTS = {"or", "either", "maybe", "perhaps", "possibly", "probably", "but", "actually", "wait", "instead", "rather"}
DOUBTS |= {"alternatively", "otherwise", "unless", "unsure", "guess"}
DENIALS = {"no", "not", "isn't", "cannot", "can't", "never", "wrong", "incorrect"}
# Words that lead up to a circumstance, as in "in 7 days", and words that make the next number part of the answer.
_CONDITIONS = {"if", "when", "since", "because", "given"}
_CIRCUMSTANCES = {"in", "for", "over", "after", "before", "during", "within", "per", "of", "with", "from", "on", "at"}
_CIRCUMSTANCES |= {"to", "by", "across", "among", "into", "every", "each", "all", "the", "these", "those", "both"}
_CIRCUMSTANCES |= {"his", "her", "their", *_CONDITIONS}
_CONTINUATIONS = {"and", "plus", "minus", "times", "divided", "multiplied", "power", "addition", "than", "up", "down"}
_CONTINUATIONS |= {"answer", "so", "then", "therefore", "thus", "hence", "leaving", "giving", "making"}
_RANGES = {"to", "by"}
_NUMBER = re.compile(r"[0-9]+(?:,[0-9]{3})*(?:\.[0-9]+)?")
_MENTION = re.compile(rf"\(?(?:a )?{_NUMBER.pattern}(?:%|-[a-z]+)?\)?")
_NUMBER_WORDS = ("one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven", "twelve")
_BOLD = re.compile(r"\*\*([^*]+)\*\*")
_SCALES = {"hundred": 2, "thousand": 3, "million": 6, "billion": 9, "trillion": 12}


@dataclass(frozen=True)
class Statement:
    values: tuple[str, ...] = ()  # mathematics, in LaTeX
    words: tuple[str, ...] = ()  # after the last value, such as its unit; all of them where there is no value
    listed: bool = False  # only "and", "or" or commas stand between the values


@dataclass(frozen=True)
class Givens:
    numbers: frozenset[float]  # the question's, which a sentence may repeat beside its answer
    has_bold: bool  # whether the sentence sets exactly one number in bold type


def plain(answer: str) -> str:
    """One spelling for signs, and no spacing commands, delimiters, currency signs, emphasis or full stop."""
    answer = answer.translate(_SIGNS)
    for pattern, spelling in _SPELLINGS:
        answer = pattern.sub(spelling, answer)
    return " ".join(answer.split()).rstrip(". ")


def _parts(answer: str) -> list[tuple[bool, str]]:
    """Words and values in order, each with whether it is a word."""
    upright = _UPRIGHT.sub(lambda text: re.sub(r"[A-Za-z']+", r" «\g<0>»", text[1]), plain(answer))
    parts = []
    for index, piece in enumerate(_WORD.split(_BARE_WORD.sub(r"«\g<0>»", upright))):
        if index % 2:
            parts.append((True, piece.casefold()))
        elif re.search(r"[\w\\]", piece := piece.strip(" ,:;/").removeprefix(". ").rstrip(" .,")):
            grouped = _GROUPED.fullmatch(piece)
            parts.append((False, re.sub("[, ]", "", piece) if grouped else piece))
    return parts


def _numbers(text: str) -> list[float]:
    return [float(number.replace(",", "")) for number in _NUMBER.findall(text)]


def givens(question: str, answer: str) -> Givens:
    """Find the question's numbers, less one that the answer singles out in bold type."""
    words = re.findall("[a-z]+", question.lower())
    spelled = {float(number) for number, word in enumerate(_NUMBER_WORDS, start=1) if word in words}
    bold = _numbers(" ".join(_BOLD.findall(answer)))
    return Givens(frozenset({*_numbers(plain(question)), *spelled} - set(bold[: len(bold) == 1])), len(bold) == 1)


def _is_circumstance(before: list[str], after: list[str], is_first: bool, is_aside: bool) -> bool:
    """Tell from the words on either side of a number whether it only sets the scene. An aside needs no lead-in."""
    if before and before[-1] in _LINKS:
        return not _CONDITIONS.isdisjoint(before) and (is_first or _CONTINUATIONS.isdisjoint(before))
    leads = is_aside or any(word in _CIRCUMSTANCES or word.endswith("ing") for word in before[-1 if is_first else -4 :])
    if is_first:
        has_unit = bool(after) and after[0] not in _CONTINUATIONS | _RANGES
        return has_unit and (leads or not _CONDITIONS.isdisjoint(before))
    is_joined = set(before) <= _RANGES or (len(before) < 2 and not after)  # as in "5 to 7" and "5 over 7"
    return leads and not is_joined and _CONTINUATIONS.isdisjoint(before) and before[-2:] != ["total", "of"]


def _without_circumstances(parts: list[tuple[bool, str]], given: Givens) -> list[tuple[bool, str]]:
    """Leave out what only repeats the question, as "in 7 days" does, where that leaves a single value."""
    places = [place for place, (is_word, _) in enumerate(parts) if not is_word]
    if len(places) < 2 or any(text in DOUBTS or text in DENIALS for _, text in parts):
        return parts
    edges = [-1, *places, len(parts)]
    words = [[text for _, text in parts[start + 1 : end]] for start, end in pairwise(edges)]
    kept = [
        index
        for index, value in enumerate(parts[place][1] for place in places)
        if not (_MENTION.fullmatch(value) and _numbers(value)[0] in given.numbers)
        or not _is_circumstance(words[index], words[index + 1], index == 0, given.has_bold or value[0] == "(")
    ]
    return parts[edges[kept[0]] + 1 : edges[kept[0] + 2]] if len(kept) == 1 else parts


def read_statement(answer: str, given: Givens | None = None) -> Statement:
    """Read what an answer states after any "... is". One that is hedged, such as "more than 18", states nothing."""
    parts = _without_circumstances(_parts(answer), given) if given else _parts(answer)
    last = max((place for place, (is_word, _) in enumerate(parts) if not is_word), default=len(parts) - 1)
    link = max((place for place, part in enumerate(parts[:last]) if part[0] and part[1] in _LINKS), default=-1)
    values: list[str] = []
    words: list[str] = []
    listed = True
    for is_word, text in parts[link + 1 :]:
        if not is_word:
            if _HEDGES_BEFORE.intersection(words[-3:]) and not (values and text.isalpha()):
                return Statement()
            sign = "-" * (words[-1:] == ["negative"] or (words[-1:] == ["minus"] and not values))
            listed &= not values or set(words) <= {"and", "or"}
            values.append(sign + text)
            words = []
        elif values and not words and text in _SCALES:
            values[-1] += f" \\cdot 10^{{{_SCALES[text]}}}"
        else:
            words.append(text)
    if values and _HEDGES_AFTER.intersection(words):
        return Statement()
    return Statement(tuple(values), tuple(words), listed)
