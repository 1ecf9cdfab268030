"""The `trl-papo` commands that the README and the docs show.

A shallow clone has no release's pages, so their commands are stored:

python -m tests.release.shown 425b67a > tests/release/v2/commands.txt
"""

import re
import subprocess
import sys
from pathlib import Path

from tests.shared import ROOT

_COMMAND = re.compile(r"^ *(?:\$ )?trl-papo (.+?)(?: +#.*)?$", re.MULTILINE)
_INLINE = re.compile(r"`trl-papo (\w+\s[^`]+)`")  # a command's bare name only mentions it
_BLOCK = re.compile(r"```.*?```", re.DOTALL)


def commands_in(page):
    """Each on one line, without the program's name."""
    blocks = "\n".join(_BLOCK.findall(page)).replace("\\\n", " ")
    return [" ".join(text.split()) for text in _COMMAND.findall(blocks) + _INLINE.findall(_BLOCK.sub("", page))]


def shown_today():
    pages = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    return [command for page in pages for command in commands_in(page.read_text())]


def shown_by_releases():
    return [
        line for file in sorted(Path(__file__).parent.glob("*/commands.txt")) for line in file.read_text().splitlines()
    ]


def _git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, check=True, capture_output=True, text=True).stdout


if __name__ == "__main__":
    names = _git("ls-tree", "-r", "--name-only", sys.argv[1], "README.md", "docs").split()
    pages = [_git("show", f"{sys.argv[1]}:{name}") for name in names if name.endswith(".md")]
    print(*dict.fromkeys(command for page in pages for command in commands_in(page)), sep="\n")
