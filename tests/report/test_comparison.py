"""Seeds are pooled into one row, rows are compared seed by seed, and the table is written for each reader."""

import csv
import json
import random
import re

import pytest
from markdown_it import MarkdownIt

from tests.report.runs import write_json
from trl_papo.cli.main import main
from trl_papo.errors import PapoError
from trl_papo.report import write_report
from trl_papo.report.comparison import compare
from trl_papo.report.pooling import read_pools
from trl_papo.report.seeds import SeedMean, student_95
from trl_papo.runs.records import RunRecorder
from trl_papo.runs.sweep import SweptRun


def result(model, step, split, accuracy, **more):
    score = {"accuracy": accuracy, "low": 0.0, "high": 1.0, "prompt_blind": 0.05}
    sizes = {"length": 8, "n": 50, "mean_length": 8, "forward_passes": 4, "rows": split, "scored_by": "a"}
    return {"model": model, "step": step, "split": split, "paper": score, "verified": score, **sizes, **more}


def write_run(folder, settings, validation=None, test=None, steps=4, curve=None, **more):
    recorder = RunRecorder(folder)
    recorder.start({"max_steps": 4, "num_generations": 2, "task": "gsm8k"} | settings, 0)
    for step in range(1, steps + 1):
        recorder.log(step, {"reward": step / 10, **({"eval_accuracy": curve[step - 1]} if curve else {})})
    scores = {split: score for split, score in {"validation": validation, "test": test}.items() if score is not None}
    results = [result("final", steps, split, score, **more) for split, score in scores.items()]
    results += [result("start", 0, split, 0.1, **more) for split in scores]
    if results:
        write_json(folder / "eval/gsm8k/results.json", {"format_version": 1, "task": "gsm8k", "results": results})
    return folder


def write_swept(sweep, values, *scores, failure=None, **more):
    folder = sweep / f"run-{len(list(sweep.glob('*')))}"
    folder.mkdir(parents=True)
    SweptRun(values, values, is_trained=bool(scores), failure=failure).write(folder)
    return write_run(folder, values, *scores, **more) if scores else folder


def table_of(*paths, baseline=()):
    write_report(paths, file := paths[0].parent / "table.csv", baseline)
    return list(csv.DictReader(file.read_text().splitlines()))


def notes_of(*paths):
    return " ".join(compare(read_pools(paths)).notes)


@pytest.fixture
def sweep(tmp_path):
    """agrpo is ahead on validation by about the same in each seed, though seeds differ a lot. It is behind on test."""
    for seed, (luck, lead) in enumerate([(0.2, 0.09), (0.5, 0.1), (0.8, 0.11)]):
        write_swept(tmp_path / "sweep", {"algorithm": "papo", "seed": seed}, luck, 0.6)
        write_swept(tmp_path / "sweep", {"algorithm": "agrpo", "seed": seed}, luck + lead, 0.4)
    return tmp_path / "sweep"


@pytest.mark.parametrize(
    ("degrees", "t"), {1: 12.7062, 2: 4.3027, 3: 3.1824, 4: 2.7764, 9: 2.2622, 120: 1.9799}.items()
)
def test_students_t_is_the_published_one(degrees, t):
    assert student_95(degrees) == pytest.approx(t, abs=1e-4)


@pytest.mark.parametrize("seeds", [2, 3, 5, 10])
@pytest.mark.parametrize("kind", ["normal", "accuracy on 100 problems", "paired difference"])
def test_intervals_over_seeds_cover_at_their_stated_rate(seeds, kind):
    rng = random.Random(seeds)

    def accuracy(mean):
        chance = rng.gauss(mean, 0.08)
        return round(100 * rng.gauss(chance, 0.049)) / 100

    draw, truth = {
        "normal": (lambda: rng.gauss(3, 2), 3),
        "accuracy on 100 problems": (lambda: accuracy(0.603), 0.603),
        "paired difference": (lambda: accuracy((luck := rng.uniform(0.3, 0.7)) + 0.053) - accuracy(luck), 0.053),
    }[kind]
    means = [SeedMean.of([draw() for _ in range(seeds)], is_share=kind.startswith("acc")) for _ in range(3000)]
    assert 0.93 < sum(each.low <= truth <= each.high for each in means) / len(means) < 0.965


def test_a_sweep_has_a_row_for_each_setting_and_a_column_for_each_varied_name(sweep):
    agrpo, papo = table_of(sweep)
    assert list(papo)[:2] == ["algorithm", "seeds"] and (papo["algorithm"], papo["seeds"]) == ("papo", "3")
    assert [papo[f"validation accuracy{end}"] for end in ("", " low", " high")] == ["0.5", "0", "1"]
    assert (agrpo["test accuracy"], agrpo["test accuracy at the start"]) == ("0.4", "0.1")
    assert agrpo["test accuracy prompt-blind"] == "0.05"


def test_differences_are_paired_by_seed(sweep):
    agrpo, papo = table_of(sweep, baseline="algorithm=papo")
    gap = [float(agrpo[f"validation accuracy difference{end}"]) for end in ("", " low", " high")]
    assert gap == pytest.approx([0.1, 0.1 - 4.3027 * 0.01 / 3**0.5, 0.1 + 4.3027 * 0.01 / 3**0.5], abs=1e-5)
    assert papo["validation accuracy difference"] == ""
    write_swept(sweep, {"algorithm": "agrpo", "seed": 3}, 0.0, 0.0)  # the baseline lacks this seed
    agrpo, _ = table_of(sweep, baseline="papo")
    assert [agrpo[name] for name in ("seeds", "validation accuracy difference seeds")] == ["4", "3"]
    assert float(agrpo["validation accuracy difference"]) == pytest.approx(0.1)


def test_a_setting_is_picked_on_validation_rows_and_never_on_test_rows(sweep, tmp_path):
    assert [row["picked on validation"] for row in table_of(sweep)] == ["1", "0"]
    assert "best mean on validation rows" in notes_of(sweep)
    runs = [write_run(tmp_path / name, {"algorithm": name}, None, score) for name, score in [("a", 0.1), ("b", 0.9)]]
    assert [row["picked on validation"] for row in table_of(*runs)] == ["0", "0"]


def test_each_row_is_set_against_the_baseline_that_is_otherwise_the_same(tmp_path):
    for rate, name, score in [(1e-3, "papo", 0.5), (1e-3, "d2", 0.6), (1e-5, "papo", 0.1), (1e-5, "d2", 0.4)]:
        write_swept(tmp_path / "sweep", {"learning_rate": rate, "algorithm": name}, score)

    def gaps(*baseline):
        return [row["validation accuracy difference"] for row in table_of(tmp_path / "sweep", baseline=baseline)]

    assert [row["learning_rate"] for row in table_of(tmp_path / "sweep")] == ["1e-05", "1e-05", "0.001", "0.001"]
    assert gaps("algorithm=papo") == ["0.3", "", "0.1", ""]
    assert (
        gaps("algorithm=papo", "learning_rate=1e-3")
        == gaps(str(tmp_path / "sweep/run-0"))
        == ["-0.1", "-0.4", "0.1", ""]
    )
    with pytest.raises(PapoError, match="none of the table's rows.*learning_rate=0.001 algorithm=papo"):
        gaps("algorithm=ppo")


def test_failed_and_unfinished_runs_are_shown_and_not_pooled(sweep):
    write_swept(sweep, {"algorithm": "papo", "seed": 3}, failure="train: out of memory")
    write_run(write_swept(sweep, {"algorithm": "papo", "seed": 4}), {"algorithm": "papo", "seed": 4}, 0.0, steps=2)
    write_swept(sweep, {"algorithm": "d2", "seed": 0}, failure="train: no")
    counts = [
        [row[name] for name in ("algorithm", "seeds", "failed", "unfinished", "validation accuracy")]
        for row in table_of(sweep)
    ]
    assert counts[1:] == [["d2", "0", "1", "0", ""], ["papo", "3", "1", "1", "0.5"]]
    assert "run-6 failed in train: out of memory" in notes_of(sweep)


def test_runs_from_anywhere_are_pooled_if_they_differ_only_in_their_seed(tmp_path):
    settings = [
        {"seed": 0, "beta": 0.0},
        {"seed": 1, "beta": 0.0, "logging_steps": 5, "run_name": "other"},
        {"seed": 1, "beta": 0.0},  # a repeat is no further seed
        {"seed": 0, "beta": 0.1},
        {"seed": 2, "beta": 0.0, "training_rows": "the file has changed"},
    ]
    runs = [write_run(tmp_path / "runs" / f"r{n}", {"training_rows": "a"} | own, 0.5) for n, own in enumerate(settings)]
    runs.append(write_run(tmp_path / "runs/r5", {"seed": 5, "beta": 0.0, "training_rows": "a"}, 0.0, steps=2))
    rows = table_of(*runs)
    assert [(row["beta"], row["seeds"], row["unfinished"]) for row in rows[:2]] == [
        ("0.0", "2", "1"),
        ("0.0", "1", "0"),
    ]
    assert rows[0]["validation accuracy"] == "0.5" and rows[1]["validation accuracy low"] == ""
    assert [row["run"] for row in rows] == ["r0 …", "r2", "r3", "r4"] and rows == table_of(tmp_path / "runs")


def test_a_setting_that_two_commands_gave_differently_gets_a_column(sweep):
    write_swept(sweep, {"algorithm": "d2", "seed": 0}, 0.3)
    record = SweptRun.read(sweep / "run-6")
    record.settings["beta"] = 0.5
    record.write(sweep / "run-6")
    assert [(row["algorithm"], row["beta"]) for row in table_of(sweep)][1] == ("d2", "0.5")


@pytest.mark.parametrize("other", [{"scored_by": "another reward"}, {"rows": "other problems"}])
def test_scores_under_other_rewards_or_on_other_rows_are_not_compared(tmp_path, other):
    write_swept(tmp_path / "sweep", {"algorithm": "papo"}, 0.2)
    write_swept(tmp_path / "sweep", {"algorithm": "d2"}, 0.9, **other)
    d2, _ = table_of(tmp_path / "sweep", baseline="papo")
    assert (d2["validation accuracy difference"], d2["picked on validation"]) == ("", "0")
    assert "do not all share their problems and their reward" in notes_of(tmp_path / "sweep")


def test_seeds_under_two_rewards_are_not_pooled(sweep):
    write_swept(sweep, {"algorithm": "papo", "seed": 3}, 1.0, scored_by="another reward")
    assert [table_of(sweep)[1][name] for name in ("seeds", "validation accuracy")] == ["3", "0.5"]
    assert "Left out: 1 of the ended runs" in notes_of(sweep)


def test_without_eval_the_log_stands_in_under_its_own_name(tmp_path):
    logged = [
        write_run(tmp_path / f"a{seed}", {"seed": seed}, curve=[0.1, 0.2, 0.3, 0.4 + seed / 5]) for seed in (0, 1)
    ]
    (row,) = table_of(*logged)
    assert (row["logged validation accuracy"], row["validation accuracy over the run"]) == ("0.5", "0.275")
    runs = [write_run(tmp_path / name, {"algorithm": name}) for name in ("papo", "d2")]
    assert [row["training reward"] for row in table_of(*runs)] == ["0.4", "0.4"] and "no held-out" in notes_of(*runs)


ODD = [
    "=cmd|' /c x'!A1",
    "a|b *c* <i>d</i> `e` [f](g) _h_ &amp;",
    "[50%] $x$ #1 {y}^~ \\input a--b",
    "one\ntwo\x1b[0m",
    "-1",
]


@pytest.fixture
def odd(tmp_path):
    for text in ODD:
        write_swept(tmp_path / "sweep", {"system_prompt": text}, 0.5)
    write_swept(tmp_path / "sweep", {"system_prompt": "z"}, failure="train: <b>\n\\bad|")

    def written(suffix):
        assert main(["report", str(tmp_path / "sweep"), "--output", str(file := tmp_path / f"table{suffix}")]) == 0
        return file.read_text()

    return written


def test_a_spreadsheet_runs_no_text_as_a_formula(odd):
    cells = {row[0] for row in csv.reader(odd(".csv").splitlines())}
    assert cells == {"system_prompt", f"'{ODD[0]}", ODD[1], ODD[2], "one\\ntwo\\x1b[0m", "-1", "z"}


def test_markdown_shows_text_as_it_is(odd):
    inline = [token.children for token in MarkdownIt().enable("table").parse(odd(".md")) if token.children]
    assert {child.type for children in inline for child in children} == {"text"}
    texts = {"".join(child.content for child in children) for children in inline}
    assert {*ODD[:3], "system_prompt", "50.0", "run-5 failed in train: <b>\\n\\bad|"} <= texts


def test_latex_obeys_no_text(odd):
    rows = [line for line in odd(".tex").splitlines() if line.endswith(r"\\")]
    assert len(rows) == 7 and len({len(re.findall(r"(?<!\\)&", row)) for row in rows}) == 1
    wanted = r"{[}50\%] \$x\$ \#1 \{y\}\textasciicircum{}\textasciitilde{} \textbackslash{}input a-{}-b &"
    assert rows[0].startswith(r"system\_prompt &") and any(row.startswith(wanted) for row in rows)


def test_a_damaged_or_newer_record_is_named(sweep):
    (file := sweep / "run-0/sweep.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(PapoError, match="run-0/sweep.json.*upgrade"):
        read_pools([sweep])
    file.write_text(json.dumps({"format_version": 1}))
    with pytest.raises(PapoError, match="run-0/sweep.json has no values"):
        read_pools([sweep])


def test_seeds_from_before_and_after_a_move_are_one_row_named_after_their_sweep(tmp_path):
    def train(project, seed):
        folder = write_swept(project / "sweep", {"seed": seed}, 0.5)
        write_run(folder, {"seed": seed, "dataset_name": str(project / "rows.csv")}, 0.5)

    train(tmp_path / "old", 0)
    (tmp_path / "old/rows.csv").touch()
    train((tmp_path / "old").rename(tmp_path / "new"), 1)
    assert [(row["run"], row["seeds"]) for row in table_of(tmp_path / "new/sweep")] == [("sweep", "2")]


def test_rows_are_averaged_over_a_setting_and_what_follows_from_it(tmp_path):
    scores = {("papo", "gsm8k"): 0.2, ("papo", "sudoku"): 0.6, ("agrpo", "gsm8k"): 0.5, ("agrpo", "sudoku"): 0.7}
    for (algorithm, task), score in (scores | {("wd1", "sudoku"): 0.9}).items():
        for seed in range(2 + (task == "gsm8k")):  # the third seed lacks a task
            values = {"algorithm": algorithm, "task": task, "max_completion_length": len(task), "seed": seed}
            write_swept(tmp_path / "sweep", values, score + seed / 10)
    words = ["report", str(tmp_path / "sweep"), "--baseline", "papo", "--output", str(file := tmp_path / "table.csv")]
    assert main([*words, "--mean_over", "task"]) == 0
    rows = list(csv.DictReader(file.read_text().splitlines()))
    assert list(rows[0])[:2] == ["algorithm", "seeds"]
    assert [(row["seeds"], row["validation accuracy"], row["validation accuracy difference"]) for row in rows] == [
        ("2", "0.65", "0.2"),
        ("2", "0.45", ""),
        ("2", "0.95", ""),  # it lacks a task, so it is set against no other, and is not picked
    ]
    assert [row["picked on validation"] for row in rows] == ["1", "0", "0"]
    with pytest.raises(PapoError, match="'tasks' does not set the table's rows apart. These names do: algorithm, task"):
        write_report([tmp_path / "sweep"], file, mean_over="tasks")
    with pytest.raises(PapoError, match="not a page's curves"):
        write_report([tmp_path / "sweep"], tmp_path / "page.html", mean_over="task")


def test_in_equal_time_a_slow_method_gets_only_as_many_seconds_as_the_quickest_took(tmp_path):
    for name, seconds in {"quick": 1.0, "slow": 4.0}.items():
        recorder = RunRecorder(tmp_path / name)
        recorder.start({"max_steps": 4, "num_generations": 2, "algorithm": name}, 0)
        recorder.log(0, {"eval_accuracy": 0.0})
        for step, accuracy in enumerate([None, 0.8, None, 1.0], start=1):
            recorder.log(step, {"time/rollout": seconds / 2, "time/rewards": 0.0, "time/update": seconds / 2})
            if accuracy:
                recorder.log(step, {"eval_accuracy": accuracy})
    rows = table_of(tmp_path / "quick", tmp_path / "slow")
    assert [row["validation accuracy over the run"] for row in rows] == ["0.9", "0.9"]
    assert [row["validation accuracy in equal time"] for row in rows] == ["0.65", "0.2"]
    assert "the first 4.0 seconds" in notes_of(tmp_path / "quick", tmp_path / "slow")
    assert "validation accuracy in equal time" not in table_of(tmp_path / "slow")[0]
