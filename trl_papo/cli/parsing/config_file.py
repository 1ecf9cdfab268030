"""Finds a YAML config and reads it, leaving every value as the text that was typed."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path

import yaml

from trl_papo.cli.parsing.values import Bare
from trl_papo.data import read_text
from trl_papo.data.record import excerpt, trim
from trl_papo.errors import PapoError, did_you_mean
from trl_papo.runs.folder import RunFolder
from trl_papo.runs.storage import CONFIG_FILE, RECORDS

MAX_SIZE = 200_000  # bytes of the file, and characters once its aliases are expanded
MAX_NESTING = 32

_PACKAGE = Path(__file__).resolve().parents[2]
RECIPE_FOLDERS = (_PACKAGE / "recipes", _PACKAGE.parent / "examples")  # in a wheel, in a checkout

_NULLS = ("", "~", "null", "Null", "NULL")
_LINE_START = re.compile(r"^[ \xa0-]*(?:[\w.-]+:[ \xa0]+)?", re.MULTILINE)
_STANDARD_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "seq", "map")}


@dataclass(frozen=True)
class Entry:
    """One setting as typed, and its place for messages."""

    key: str
    value: object
    where: str


class _Loader(yaml.BaseLoader):
    # "?" is YAML's name for "no tag", which tells `3` from `!!str 3`.
    DEFAULT_SCALAR_TAG = "?"  # type: ignore[misc]
    depth = 0

    def compose_node(self, parent: yaml.Node | None, index: int) -> yaml.Node | None:
        """Stops at the limit: PyYAML takes seconds to reach Python's own."""
        if self.depth > MAX_NESTING:
            raise RecursionError
        self.depth += 1
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


def find_config(name: str) -> Path:
    """The file of that name or, for a bare name, the packaged recipe."""
    path = Path(os.path.expanduser(name))
    is_bare = path.name == name and path.suffix.lower() not in (".yaml", ".yml", ".json")
    if not is_bare or (os.path.exists(path) and not os.path.isdir(path)):
        return path
    folder = next((folder for folder in RECIPE_FOLDERS if folder.is_dir()), RECIPE_FOLDERS[0])
    recipes = {
        recipe.stem: recipe for recipe in [*sorted(folder.glob("*.yaml")), *sorted(folder.glob("methods/*.yaml"))]
    }
    if name not in recipes:
        raise PapoError(
            f"--config {name} is neither a file nor a recipe. The recipes are: {', '.join(recipes)}."
            f"{did_you_mean(name, recipes)}"
        )
    return recipes[name]


def read_config(path: Path) -> list[Entry]:
    """The file's top-level entries, in order."""
    if os.path.isfile(path) and path.stat().st_size > MAX_SIZE:
        raise PapoError(f"{path} is larger than the limit of {MAX_SIZE:,} bytes for a config; is it a data file?")
    text = read_text(path, advice="Save it as UTF-8.")
    # Text copied from a web page has no-break spaces, which YAML takes for letters rather than indentation.
    text = _LINE_START.sub(lambda start: start[0].replace("\xa0", " "), text)
    documents = [node for node in _compose(text, path) if node.value]
    if len(documents) > 1:
        raise PapoError(f"{path} holds {len(documents)} YAML documents; remove the `---` between them.")
    if not documents or not isinstance(documents[0], yaml.MappingNode):
        raise PapoError(f"{path} must hold settings as `key: value` lines, with a space after each colon.")
    return _after_a_move(list(_Expander(path).entries(documents[0], 0).values()), path.absolute())


def read_values(text: str, origin: str) -> list[object]:
    """Read values with commas between them, each written as it would be in a config."""
    try:
        (node,) = yaml.compose_all(f"[{text}]", Loader=_Loader)
        values = _Expander(Path(origin)).value(node, 0)
    except (yaml.YAMLError, RecursionError, ValueError, OverflowError):
        values = None
    if not isinstance(values, list):
        raise PapoError(
            f"{origin} {excerpt(text)} cannot be read as values with commas between them. Put a list in [brackets], "
            "and text that has commas, colons or braces in double quotes, inside the shell's own quotes."
        )
    return values


def _after_a_move(entries: list[Entry], path: Path) -> list[Entry]:
    """A run's own config names the run's folder, and the files around it, as they were when it was written."""
    move = RunFolder(path.parent.parent).move
    if path.parts[-2:] != (RECORDS, CONFIG_FILE) or move.before[:1] in ([], [move.now]):
        return entries
    values = move.settings({entry.key: entry.value for entry in entries}) | {"output_dir": move.now}
    return [replace(entry, value=values[entry.key]) for entry in entries]


def _compose(text: str, path: Path) -> list[yaml.Node]:
    try:
        return list(yaml.compose_all(text, Loader=_Loader))
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        number = mark.line if mark else 0
        line = text.split("\n")[number]
        cause = "YAML does not allow a tab here; use spaces" if "\t" in line else f"not valid YAML: {error.problem}"
        if (start := error.context_mark) and start.line != number and "\t" not in line:
            cause += f" ({error.context} from line {start.line + 1})"
        raise PapoError(f"{path}, line {number + 1}: {cause}. The line is {excerpt(line)}.") from None
    except yaml.reader.ReaderError as error:
        number = text.count("\n", 0, error.position) + 1
        raise PapoError(f"{path}, line {number}: remove the control character U+{error.character:04X}.") from None
    except RecursionError:
        raise PapoError(f"{path}: values are nested deeper than the limit of {MAX_NESTING} levels.") from None
    except (ValueError, OverflowError) as error:  # an escape such as "\U99999999"
        raise PapoError(f"{path}: not valid YAML: {error}.") from None


class _Expander:
    """Turns nodes into values, counting what aliases make of them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.size = 0

    def entries(self, node: yaml.MappingNode, depth: int) -> dict[str, Entry]:
        own: dict[str, Entry] = {}
        merged: dict[str, Entry] = {}
        for key_node, value_node in node.value:
            where = self._where(key_node)
            key, value = self.value(key_node, depth + 1), self.value(value_node, depth + 1)
            if not isinstance(key, str):
                raise PapoError(f"{where}: a key must be a name, not {excerpt(key)}.")
            key = trim(key).replace("-", "_") if depth == 0 else str(key)
            bases = value if isinstance(value, list) else [value]
            if key == "<<" and all(isinstance(base, dict) for base in bases):
                merged |= {name: Entry(name, item, where) for base in reversed(bases) for name, item in base.items()}
            elif key in own:
                raise PapoError(
                    f"{where}: {key} is set twice, to {excerpt(own[key].value)} and to {excerpt(value)}; remove one."
                )
            else:
                own[key] = Entry(key, value, where)
        return merged | own

    def value(self, node: yaml.Node, depth: int) -> object:
        where = self._where(node)
        self.size += 1 + len(node.value)
        if self.size > MAX_SIZE:
            raise PapoError(f"{where}: aliases expand the file past the limit of {MAX_SIZE:,} characters.")
        if depth > MAX_NESTING:
            raise PapoError(f"{where}: values are nested deeper than the limit of {MAX_NESTING} levels.")
        if node.tag != "?" and node.tag not in _STANDARD_TAGS:
            raise PapoError(f"{where}: the tag {excerpt(node.tag)} is not supported; write a plain value.")
        if isinstance(node, yaml.MappingNode):
            return {key: entry.value for key, entry in self.entries(node, depth).items()}
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, depth + 1) for item in node.value]
        if getattr(node, "style", None) or node.tag.endswith(":str"):
            return node.value
        if node.value[:1] + node.value[-1:] in ("“”", "‘’", "„“"):
            raise PapoError(f"{where}: {excerpt(node.value)} is in curly quotes; use straight ones.")
        return None if node.value in _NULLS else Bare(node.value)

    def _where(self, node: yaml.Node) -> str:
        return f"{self.path}, line {node.start_mark.line + 1}"
