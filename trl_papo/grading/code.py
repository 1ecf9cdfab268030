"""Finds the code in a reply, and makes tests that run against it."""

import ast
import re
import textwrap
import warnings
from collections.abc import Collection, Sequence

from trl_papo.grading.replies import OPEN, Completion, last_answer, reply_text
from trl_papo.grading.sandbox.runner import compiles

_FENCE = re.compile(r"```[ \t]*([\w+-]*)[ \t]*$")
_DEFINITION = re.compile(r"^(?:async def|def|class) +(\w+)", re.MULTILINE)


def code_blocks(text: str) -> list[str]:
    """The Python in each fenced block. A block that the reply's length cut short runs to the end."""
    blocks: list[tuple[str, list[str]]] = []
    inside = False
    for line in text.split("\n"):
        fence = _FENCE.search(line.rstrip()[-40:])
        if not inside and fence:
            blocks.append((fence[1].lower(), []))
            inside = True
        elif inside and (line.lstrip().startswith("```") or line.rstrip().endswith("```")):
            blocks[-1][1].append(line.partition("```")[0])
            inside = False
        elif inside:
            blocks[-1][1].append(line)
    return ["\n".join(lines) for language, lines in blocks if language in ("", "py", "python", "python3")]


def extract_code(completion: Completion, names: Collection[str] = ()) -> str:
    """The last block that defines one of `names`, else the last that defines anything, else the first.

    A reply with no block is read as code itself: its answer tags if it has them, else all of it.
    """
    text = reply_text(completion).replace("\r\n", "\n")
    blocks = code_blocks(text) or [last_answer(text) or text.rpartition(OPEN)[2].partition("```")[0]]
    defining = [(block, set(_DEFINITION.findall(block))) for block in map(textwrap.dedent, blocks)]
    wanted = [block for block, defined in defining if defined.intersection(names)]
    if wanted:
        return wanted[-1].strip("\n").rstrip()
    # Indentation stays: the block may be a function's body.
    others = [block for block in blocks if _DEFINITION.search(block)]
    return (others[-1] if others else blocks[0]).strip("\n").rstrip()


def parse_python(source: str) -> ast.Module:
    """The syntax tree of a data set's code. Raises ValueError with the cause."""
    try:
        with warnings.catch_warnings(action="ignore"):
            compile(source, "tests", "exec", dont_inherit=True)  # Finds more faults than parsing does.
            return ast.parse(source)
    except (SyntaxError, RecursionError, MemoryError) as error:
        raise ValueError(f"it is not valid Python ({error})") from error


def in_candidate_scope(setup: str, checks: Sequence[str]) -> str:
    """A pytest module with one test for each check, which sees the candidate's names as if written below its code."""
    head = f"import solution\n\nscope = dict(vars(solution))\nexec({setup!r}, scope)\n"
    return head + "".join(f"\n\ndef test_{i}():\n    exec({check!r}, scope)\n" for i, check in enumerate(checks))


def is_attempt(code: str) -> bool:
    """Whether it is a module that defines something, or a function's body."""
    is_function = bool(_DEFINITION.search(code)) and compiles(code)
    return is_function or (code[:1].isspace() and compiles(f"def function():\n{code}"))
