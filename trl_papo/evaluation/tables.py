"""The tables that `eval` prints, and the parts of them that `score` prints too."""

from collections.abc import Sequence

from trl_papo.evaluation.marking import PROTOCOLS
from trl_papo.grading.stats import Mean
from trl_papo.runs.results import Result, decoding_name
from trl_papo.tasks import Row
from trl_papo.tasks.mixture import accuracy_cells
from trl_papo.terminal import aligned

MEASURES = (*PROTOCOLS, "reward")
Cells = dict[str, str]  # one line of a table, by heading


def table(rows: Sequence[Cells], left: int) -> list[str]:
    """Lay lines out under their headings, after an empty line. With no lines there is no table."""
    headings = list(dict.fromkeys(name for row in sorted(rows, key=len, reverse=True) for name in row))
    return ["", aligned([headings, *([row.get(name, "") for name in headings] for row in rows)], left)] if rows else []


def mean_of(figure: Row) -> str:
    """Spell a reward's mean with its interval."""
    return str(Mean(figure["mean"], figure["low"], figure["high"], figure["n"]))


def sample_cells(result: Result) -> list[Cells]:
    """Give a line of pass@k and the majority vote, in percent, for each measure that has them."""
    return [
        {"measure": f"{measure} %"}
        | {name: f"{100 * value:.1f}" for name, value in figure.items() if name.startswith(("pass@", "majority"))}
        for measure in MEASURES
        if "pass@1" in (figure := result.get(measure, {}))
    ]


def kind_cells(result: Result) -> list[Cells]:
    """Give a line for each kind of task in a mixed file."""
    kinds = result.get("kinds", {}).items()
    return [dict(zip(("kind", "n", "verified %"), (kind, *accuracy_cells(each)), strict=True)) for kind, each in kinds]


def blind_note(result: Result) -> list[str]:
    """Say what one reply gets on every problem, and which reply that is."""
    if "prompt_blind_reply" not in result:
        return []
    scores = ", ".join(
        f"{measure} {score:.3f}" if measure == "reward" else f"{measure} {score:.1%}"
        for measure in MEASURES
        if (score := result.get(measure, {}).get("prompt_blind")) is not None
    )
    reply = result["prompt_blind_reply"]
    return [
        f"Prompt-blind, a lower bound on the best that one reply gets on every problem: {scores}.",
        f"The best reply found: {reply[-100:]!r}{' (its end)' * (len(reply) > 100)}",
    ]


def _naming(result: Result, *names: str) -> Cells:
    cells = {name: str(result[name]) for name in names}
    return cells | ({"decoding": decoding_name(result)} if "decoding" in result else {})


def _cells(result: Result, reward_heading: str) -> Cells:
    cells = _naming(result, "model", "split", "length") | {"n": str(result["n"])}
    if result["problems"] != result["n"]:
        cells["problems"] = str(result["problems"])
    for protocol in PROTOCOLS if "verified" in result else ():
        accuracy, low, high = (100 * result[protocol][name] for name in ("accuracy", "low", "high"))
        cells[f"{protocol} %"] = f"{accuracy:.1f} ({low:.1f}-{high:.1f})"
    if "reward" in result:
        cells[reward_heading] = mean_of(result["reward"])
    return cells | {"tokens": f"{result['mean_length']:.1f}", "passes": f"{result['forward_passes']:.1f}"}


def results_tables(results: list[Result], split: str) -> str:
    """Lay out all results, and then the details of those on `split`, which gives the final score."""
    is_one = all([each["mean"] for each in own.get("rewards", {}).values()] == [_total(own)] for own in results)
    lines = table([_cells(each, next(iter(each["rewards"])) if is_one else "total reward") for each in results], 2)[1:]
    final = [(_naming(each, "model", "length"), each) for each in results if each["split"] == split]
    lines += table([own | cells for own, result in final for cells in sample_cells(result)], left=1)
    rewards = [
        {"reward": name} | own | {"n": str(result["rewards"][name]["n"]), "mean": mean_of(result["rewards"][name])}
        for name in (() if is_one else results[0].get("rewards", ()))
        for own, result in final
    ]
    kinds = [{"kind": cells["kind"]} | own | cells for own, result in final for cells in kind_cells(result)]
    lines += [*table(rewards, left=2), *table(sorted(kinds, key=lambda row: row["kind"]), left=2), ""]
    lines.append("Brackets hold 95% intervals over problems. Tokens and forward passes are means over the completions.")
    if (count := results[0]["num_generations"]) > 1:
        lines.append(f"Each row has {count} samples. pass@k is the chance that at least one of k samples is right.")
    return "\n".join(lines + blind_note(_best_blind([result for _, result in final])))


def _total(result: Result) -> float | None:
    return result.get("reward", {}).get("mean")


def _best_blind(results: list[Result]) -> Result:
    """Results on the same rows bound the same figure, so the highest of their bounds holds for all."""
    if not (found := [each for each in results if "prompt_blind_reply" in each]):
        return {}
    best: Result = {}
    for measure in ("reward", *PROTOCOLS):  # the last names the reply
        if having := [each for each in found if "prompt_blind" in each.get(measure, {})]:
            top = max(having, key=lambda each: each[measure]["prompt_blind"])
            best |= {measure: top[measure], "prompt_blind_reply": top["prompt_blind_reply"]}
    return best
