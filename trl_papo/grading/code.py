"""Finds the code in a reply, as EvalPlus does: the statements that parse, and that the wanted names need."""

import ast
import re
import symtable
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from trl_papo.grading.replies import CLOSE, OPEN, Completion, reply_text
from trl_papo.grading.sandbox.runner import MAX_CODE_CHARACTERS, compiles

DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)

_START = re.compile(r"\s*(?:(?:async|def|class|import|from|try|if|for|while|with)\b|@|[A-Za-z_][\w.\[\], ]*[=(:])")
_CONTINUES = re.compile(r"\s*(?:#|(?:else|elif|except|finally)\b|[)\]}])")
_FENCE = re.compile(r"^[^`\n]*```.*$", re.MULTILINE)
_MOST_RETRIES = 300  # in one reply. A statement goes on at its own indentation in a long string, or after a decorator


@dataclass(frozen=True)
class _Statement:
    source: str
    node: ast.stmt
    gives: frozenset[str]  # the global names that it binds or changes
    uses: frozenset[str]


def parse_python(source: str) -> ast.Module:
    """The syntax tree of some code. Raises ValueError with the cause."""
    try:
        with warnings.catch_warnings(action="ignore"):
            compile(source, "tests", "exec", dont_inherit=True)  # Finds more faults than parsing does.
            return ast.parse(source)
    except (SyntaxError, RecursionError, MemoryError, OverflowError) as error:
        raise ValueError(f"it is not valid Python ({error})") from error


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())


def _parsed(lines: list[str]) -> Iterator[tuple[str, ast.stmt]]:
    """Every whole statement among the lines, wherever it stands. Fences and sentences do not parse, and so drop out."""
    start, retries = 0, _MOST_RETRIES
    while start < len(lines):
        depth, end = _indent(lines[start]), start + 1
        following = end
        for attempt in range(min(retries, 60) + 1 if _START.match(lines[start]) else 0):
            retries -= bool(attempt)
            while end < len(lines) and (
                not lines[end].strip() or _indent(lines[end]) > depth or _CONTINUES.match(lines[end])
            ):
                end += 1
            if not attempt and lines[start].lstrip().startswith(("def ", "class ")):
                following = end  # the lines of a broken definition are no statements of their own
            source = "\n".join(line[min(depth, _indent(line)) :] for line in lines[start:end])
            try:
                body = parse_python(source).body
            except ValueError as error:
                is_unfinished = re.search("never closed|unterminated triple|EOF", str(error))
                if end < len(lines) and (is_unfinished or lines[end - 1].lstrip().startswith("@")):
                    end += 1
                    continue
                break
            for node in body:
                first = min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))
                whole = "\n".join(source.split("\n")[first - 1 : node.end_lineno])
                yield whole if len(body) == 1 else ast.unparse(node), node
            following = end
            break
        start = following


def _root(node: ast.expr) -> set[str]:
    """The `table` of `table[0].append`."""
    while isinstance(node, ast.Attribute | ast.Subscript | ast.Call):
        node = node.func if isinstance(node, ast.Call) else node.value
    return {node.id} if isinstance(node, ast.Name) else set()


def _globals_of(source: str) -> frozenset[str]:
    """The global names that a definition reads, at any depth. An example's `nums = ...` is not its parameter."""
    with warnings.catch_warnings(action="ignore"):
        scopes = [symtable.symtable(source, "reply", "exec")]
    for scope in scopes:
        scopes += scope.get_children()
    symbols = (symbol for scope in scopes for symbol in scope.get_symbols())
    return frozenset(each.get_name() for each in symbols if each.is_referenced() and each.is_global())


def _described(source: str, node: ast.stmt) -> _Statement:
    nodes = list(ast.walk(node))
    read = {each.id for each in nodes if isinstance(each, ast.Name) and isinstance(each.ctx, ast.Load)}
    bound = {each.id for each in nodes if isinstance(each, ast.Name) and not isinstance(each.ctx, ast.Load)}
    if isinstance(node, DEFINITIONS):
        registered = (_root(each) for each in node.decorator_list if ".register" in ast.unparse(each))
        return _Statement(source, node, frozenset({node.name}.union(*registered)), _globals_of(source))
    for each in nodes:
        if isinstance(each, ast.alias):
            bound.add((each.asname or each.name).partition(".")[0])
        elif isinstance(each, DEFINITIONS):
            bound.add(each.name)
        elif isinstance(each, ast.Attribute | ast.Subscript) and not isinstance(each.ctx, ast.Load):
            bound |= _root(each)
        elif (
            isinstance(each, ast.Expr)
            and isinstance(call := each.value, ast.Call)
            and isinstance(call.func, ast.Attribute)
        ):
            bound |= _root(call) - {"doctest", "unittest", "pytest"}
    return _Statement(source, node, frozenset(() if "__name__" in read else bound), frozenset(read))


def _is_stub(node: ast.stmt) -> bool:
    body = getattr(node, "body", [])
    return all(
        isinstance(part, ast.Pass)
        or isinstance(getattr(part, "value", None), ast.Constant)
        and isinstance(part, ast.Expr)
        for part in body
    )


def _needed(statements: list[_Statement], names: Collection[str]) -> list[_Statement]:
    """Of several definitions of a name the last counts, unless it only quotes the signature."""
    definitions = [each for each in statements if isinstance(each.node, DEFINITIONS) and len(each.gives) == 1]
    chosen = {each.gives: each for each in sorted(definitions, key=lambda each: not _is_stub(each.node))}
    replaced = {id(each) for each in definitions if chosen[each.gives] is not each}
    statements = [each for each in statements if id(each) not in replaced]
    wanted = {*names, "*", "annotations", "sys"}  # the last for its recursion limit
    while more := {name for each in statements if each.gives & wanted for name in each.uses} - wanted:
        wanted |= more
    kept = [each for each in statements if each.gives & wanted]
    # An import may be given in a later block.
    return sorted(
        kept, key=lambda each: (not isinstance(each.node, ast.Import | ast.ImportFrom), "__future__" not in each.source)
    )


def _body(text: str) -> str:
    """A function's body alone: the first indented lines, as far as they parse."""
    lines = _FENCE.split(text, maxsplit=2)[bool(re.match(r"[^`]*```[^`]*\n[ \t]+\S", text))].strip("\n").split("\n")
    ends = (end for end, line in enumerate(lines) if line.strip() and not _indent(line))
    body = "\n".join(lines[: next(ends, len(lines))]).rstrip()
    return body if compiles(f"def function():\n{body}") else ""


def extract_code(completion: Completion, names: Collection[str] = ()) -> str:
    """A module that defines `names`, or with none all that the reply defines. Failing that, a function's body."""
    text = reply_text(completion)[-MAX_CODE_CHARACTERS:].replace("\r\n", "\n").replace(OPEN, "\n").replace(CLOSE, "\n")
    text = re.sub(r"(?<=[^\s`])```$", "\n```", text, flags=re.MULTILINE)
    statements = [_described(*each) for each in _parsed(text.split("\n"))]
    names = names or {each.node.name for each in statements if isinstance(each.node, DEFINITIONS)}
    imports = (ast.Import, ast.ImportFrom)
    if not any(each.gives.intersection(names) and not isinstance(each.node, imports) for each in statements):
        return _body(text)
    return "\n".join(each.source for each in _needed(statements, names))
