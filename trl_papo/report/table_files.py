"""Writes the comparison for a terminal, a spreadsheet, Markdown and LaTeX. Users' text stays text in each."""

import csv
import html
import io
import re
from collections.abc import Callable

from trl_papo.report.comparison import Column, Comparison
from trl_papo.report.seeds import SeedMean
from trl_papo.terminal import aligned, one_line

_TEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_TEX |= {
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "…": r"\dots{}",
}
_TEX |= {sign: f"\\{sign}" for sign in "&%$#_{}"} | {sign: f"{{{sign}}}" for sign in "[*"}  # `\\` would read these two
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?(e[+-]?\d+)?")


def shown(table: Comparison) -> list[list[str]]:
    """Give the heading and the rows as a reader sees them: labels, counts, and each score with its interval."""
    counts = _counts(table)
    is_picking = any(row.is_picked for row in table.rows)
    titles = [column.title + " %" * column.is_share for column in table.columns]
    lines = [[*table.rows[0].labels, *counts, *titles, *["picked"] * is_picking]]
    for number, row in enumerate(table.rows):
        scores = [_cell(column, column.cells[number], row.seeds) for column in table.columns]
        lines.append(
            [
                *row.labels.values(),
                *(str(getattr(row, name)) for name in counts),
                *scores,
                *["yes" * row.is_picked] * is_picking,
            ]
        )
    return lines


def _counts(table: Comparison) -> list[str]:
    return ["seeds", *(name for name in ("failed", "unfinished") if any(getattr(row, name) for row in table.rows))]


def _cell(column: Column, cell: SeedMean | None, seeds: int) -> str:
    def number(value: float) -> str:
        form = "+z" if column.kind == "difference" else "z"
        return f"{100 * value:{form}.1f}" if column.is_share else f"{value:{form}.3f}"

    if cell is None:
        return ""
    interval = "" if cell.low is None or cell.high is None else f" ({number(cell.low)} to {number(cell.high)})"
    return number(cell.mean) + interval + f", n={cell.seeds}" * (cell.seeds != seeds)


def as_text(table: Comparison) -> str:
    return "\n".join([aligned(shown(table), left=len(table.rows[0].labels)), "", *map(one_line, table.notes)])


def as_csv(table: Comparison) -> str:
    """Give each mean, bound and count a column of plain numbers. Accuracies are shares of 1."""

    def text(value: str) -> str:  # a spreadsheet would run it as a formula
        return one_line("'" * bool(re.match(r"\s*[=+@-]", value) and not _NUMBER.fullmatch(value)) + value)

    columns: dict[str, list[object]] = {
        text(name): [text(row.labels[name]) for row in table.rows] for name in table.rows[0].labels
    }
    columns |= {name: [getattr(row, name) for row in table.rows] for name in ("seeds", "failed", "unfinished")}
    for column in table.columns:
        for part in ["mean"] if column.kind == "reference" else ["mean", "low", "high", "seeds"]:
            values = [getattr(cell, part, None) for cell in column.cells]
            columns[column.title + f" {part}" * (part != "mean")] = [
                None if value is None else f"{value:z.6g}" for value in values
            ]
    columns["picked on validation"] = [int(row.is_picked) for row in table.rows]
    file = io.StringIO()
    csv.writer(file, lineterminator="\n").writerows([columns, *zip(*columns.values(), strict=True)])
    return file.getvalue()


def as_markdown(table: Comparison) -> str:
    def text(value: str) -> str:  # an underscore between two letters is no emphasis
        return re.sub(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", html.escape(one_line(value), quote=False))

    heading, *rows = (f"| {' | '.join(map(text, line))} |" for line in shown(table))
    left, width = len(table.rows[0].labels), len(shown(table)[0])
    notes = (re.sub(r"\A(\d*)([-+#.)=])", r"\1\\\2", text(note).lstrip()) for note in table.notes)
    return "\n".join(
        [heading, "|---" * left + "|--:" * (width - left) + "|", *rows, "", *(f"- {note}" for note in notes), ""]
    )


def as_tex(table: Comparison) -> str:
    """Give a `tabular` that needs no package, with the notes as comments."""

    def text(value: str) -> str:
        return re.sub(r"-(?=-)", "-{}", "".join(_TEX.get(sign, sign) for sign in one_line(value)))

    heading, *rows = (" & ".join(map(text, line)) + r" \\" for line in shown(table))
    left, width = len(table.rows[0].labels), len(shown(table)[0])
    lines = [
        rf"\begin{{tabular}}{{{'l' * left}{'r' * (width - left)}}}",
        r"\hline",
        heading,
        r"\hline",
        *rows,
        r"\hline",
    ]
    return "\n".join([*(f"% {text(note)}" for note in table.notes), *lines, r"\end{tabular}", ""])


FORMATS: dict[str, Callable[[Comparison], str]] = {".csv": as_csv, ".md": as_markdown, ".tex": as_tex}
