"""The one normaliser of the `verified` protocol: an answer without its decoration, parted into values and words."""

import re
from dataclasses import dataclass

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
_SHORT_WORDS = "is|of|or|to|at|in|on|so|be|we|it|by|an|as|no|he|am|pm|cm|mm|km|kg|mg|ml|ft|oz|lbs?|hrs?|mph|sq"
_FUNCTIONS = "sin|cos|tan|cot|sec|csc|log|exp|arcsin|arccos|arctan|mod|inf"
# Each pattern and its plain spelling, in order. «These marks» set words apart from mathematics.
_SPELLINGS = [
    (re.compile(pattern), plain)
    for pattern, plain in [
        (r"(?<=\d)(?:,\\!\s?|\{,\}|\\[,;: ])(?=\d{3}(?!\d))", ""),  # between thousands
        (r"\\?\$|(?<!\\)\\[()\[\]!]|\\(?:left|right|displaystyle|[bB]igg?[lr]?)(?![a-z])|\^\{?\\circ\}?|\\degree", ""),
        (r"(?<!\\)\\[,;: ]|\\q?quad", " "),
        (r"(?<![\w)}*])\*{1,2}(?=\S)([^*](?:.*?[^*\s])?)\*\*(?![\w(])", r"\1"),  # Markdown's bold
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
_SCALES = {"hundred": 2, "thousand": 3, "million": 6, "billion": 9, "trillion": 12}


@dataclass(frozen=True)
class Statement:
    values: tuple[str, ...] = ()  # mathematics, in LaTeX
    words: tuple[str, ...] = ()  # after the last value, such as its unit; all of them where there is no value
    listed: bool = False  # only "and", "or" or commas stand between the values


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


def read_statement(answer: str) -> Statement:
    """What an answer states after any "... is". One that is hedged, such as "more than 18", states nothing."""
    parts = _parts(answer)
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
