"""The MATH data set's usual normalisation, after which published scores compare answers as strings."""

import re

_DROPPED = ("\\!", "\\left", "\\right", "^{\\circ}", "^\\circ", "\\$", "$", "\\%", "%")
_SHORT_ROOT = re.compile(r"\\sqrt([^{\[])")
_SHORT_FRACTION = re.compile(r"\\frac([^{])(?:([^{])|(?=\{))")
_BARE_POINT = re.compile(r"(^|[ {])\.")
_RATIO = re.compile(r"(-?[0-9]+)/(-?[0-9]+)")


def normalise(answer: str) -> str:
    answer = answer.replace("\n", "").replace("\\\\", "\\").replace("tfrac", "frac").replace("dfrac", "frac")
    for mark in _DROPPED:
        answer = answer.replace(mark, "")
    answer = answer.partition("\\text{ ")[0] or answer  # the space is what marks a unit
    answer = _BARE_POINT.sub(r"\g<1>0.", answer)
    name, equals, value = answer.partition("=")
    if equals and len(name.strip()) <= 2 and "=" not in value:
        answer = value
    answer = _SHORT_ROOT.sub(r"\\sqrt{\1}", "".join(answer.split()))
    answer = _SHORT_FRACTION.sub(lambda m: "\\frac" + "".join(f"{{{part}}}" for part in m.groups() if part), answer)
    if ratio := _RATIO.fullmatch("1/2" if answer == "0.5" else answer):
        return f"\\frac{{{ratio[1]}}}{{{ratio[2]}}}"
    return answer
