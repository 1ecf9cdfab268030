import dataclasses
import functools
import hashlib
import http.server
import os
import shutil
import socket
import subprocess
import sys
import threading

import pytest

from tests.shared import SHARED, needs_shared
from tests.tasks.examples import ROWS, task, write_rows
from trl_papo.data import read_rows
from trl_papo.errors import PapoError
from trl_papo.tasks import TaskOptions, get_task, hold_out, prompt_rows, sft_examples, sources, sudoku9


def test_the_validation_slice_is_fixed_and_spares_small_files():
    train, validation = hold_out(range(1000))
    assert len(validation) == 100 and sorted(train + validation) == list(range(1000))
    assert (train, validation) == hold_out(range(1000)) and validation != list(range(100))
    assert [len(hold_out(range(n), size)[1]) for n, size in [(9, None), (9000, None), (50, 0)]] == [0, 256, 0]


@pytest.mark.parametrize("size", [-1, 5])
def test_an_impossible_validation_size_is_refused(size):
    with pytest.raises(PapoError, match=f"validation_size={size}"):
        hold_out(range(5), size)


def test_a_local_file_is_the_whole_test_set_and_is_divided_for_training(tmp_path):
    file = write_rows(tmp_path / "own.jsonl", [{"Q": f"q{n}", "answer": n} for n in range(20)])
    gsm8k = task("gsm8k", dataset_name=file, dataset_columns=["Q=question"])
    train, validation, test = (gsm8k.rows(split) for split in ("train", "validation", "test"))
    assert len(validation) == 2 and sorted(train + validation, key=lambda row: int(row["answer"])) == test


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dataset_name": "data/missing.jsonl"}, "missing.jsonl"),
        ({"dataset_name": "generated"}, "no generator"),
        ({"dataset_name": "a.csv", "dataset_columns": ["question"]}, "theirs=ours"),
    ],
)
def test_a_bad_source_is_refused(options, message):
    with pytest.raises(PapoError, match=message):
        task("gsm8k", **options).rows("train")


@pytest.mark.parametrize("offline", ["1", "0"])
def test_an_unreachable_hub_gives_one_message(tmp_path, offline):
    code = (
        "from trl_papo.tasks import *\n"
        "try: get_task(TaskOptions(task='gsm8k')).rows('train')\n"
        "except ValueError as error: print(type(error).__name__, error)"
    )
    with socket.socket() as deaf:  # bound and not listening, so it refuses
        deaf.bind(("127.0.0.1", 0))
        hub = {"HF_ENDPOINT": f"http://127.0.0.1:{deaf.getsockname()[1]}", "no_proxy": "*", "NO_PROXY": "*"}
        env = os.environ | hub | {"HF_HUB_OFFLINE": offline, "HF_HOME": str(tmp_path)}
        done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert done.stdout.startswith("PapoError cannot load the data set 'openai/gsm8k'") and not done.stderr


@pytest.fixture
def hub(monkeypatch):
    """Stands in for the hub: fill it with rows by (name, config, split)."""
    import datasets

    held = {}
    monkeypatch.setattr(datasets, "load_dataset", lambda *key, split: datasets.Dataset.from_list(held[*key, split]))
    return held


def test_countdown_keeps_the_hub_rows_with_three_numbers(hub):
    hub["Jiayi-Pan/Countdown-Tasks-3to4", None, "train"] = [ROWS["countdown"], {"nums": [1, 2, 3, 4], "target": 10}]
    assert task("countdown").rows("train") == [ROWS["countdown"]]


def test_naming_the_training_source_keeps_the_tasks_test_set(hub):
    hub["HuggingFaceH4/MATH-500", None, "test"] = [ROWS["math500"]]
    assert task("math500", dataset_name="ankner/math-500").rows("test") == [ROWS["math500"]]


def test_a_users_hub_set_follows_the_config_split_and_column_settings(hub):
    hub["me/sums", "easy", "dev"] = [{"Text": "How many?", "question": "unused", "answer": 18}]
    options = {"dataset_config": "easy", "dataset_test_split": "dev", "dataset_columns": ["text=question"]}
    assert task("gsm8k", dataset_name="me/sums", **options).rows("test") == [ROWS["gsm8k"]]


def test_an_unreadable_row_of_the_hubs_math_training_set_is_left_out_aloud(hub, caplog):
    rows = [{"problem": "P", "solution": f"\\boxed{{{n or ''}}}"} for n in range(200)]
    hub["ankner/math-500", None, "train"] = rows
    assert len(task("math500", validation_size=0).rows("train")) == 199
    assert "ankner/math-500 (train), row 1:" in caplog.text


def test_large_sudokus_from_the_hub_are_held_out_of_training(hub, monkeypatch):
    monkeypatch.setattr(sudoku9, "TEST_ROWS", 3)
    hub["zeyuzy/puzzle-bench", "sudoku_9x9", "train"] = sudoku9.generate_puzzles(10, 0)
    train, test = (task("sudoku9").rows(split) for split in ("train", "test"))
    assert (len(train), len(test)) == (7, 3) and not any(row in train for row in test)


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves tmp_path on the loopback address."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.delenv("HF_HUB_OFFLINE", raising=False)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{httpd.server_port}"
        httpd.shutdown()


def test_a_download_is_cached_and_checked_on_every_use(server, tmp_path):
    served, cached = tmp_path / "a.jsonl", tmp_path / "cache" / "trl-papo" / "a.jsonl"
    write_rows(served, [{"n": 1}])
    pinned = sources.PinnedFile(f"{server}/a.jsonl", hashlib.sha256(served.read_bytes()).hexdigest())
    fetch = functools.partial(pinned.records, TaskOptions(), "test")
    assert fetch()[0].values == {"n": 1}
    write_rows(served, [{"n": 2}])
    assert fetch()[0].values == {"n": 1}
    write_rows(cached, [{"n": 3}])
    with pytest.raises(PapoError, match="SHA-256"):
        fetch()
    served.unlink()
    with pytest.raises(PapoError, match="cannot download.*404.*Put a copy at"):
        fetch()


@needs_shared
@pytest.mark.parametrize(("name", "file"), [("countdown", "countdown_test.jsonl"), ("sudoku", "sudoku4_test.csv")])
def test_the_default_test_sets_are_the_rows_of_the_published_scores(server, tmp_path, name, file):
    shutil.copy(SHARED / "data" / file, tmp_path)
    puzzles = task(name)
    puzzles.test_source = dataclasses.replace(puzzles.test_source, name=f"{server}/{file}")
    published = [puzzles.read_row(record) for record in read_rows(SHARED / "generations" / f"{name}-128.jsonl")]
    assert sorted(map(str, puzzles.rows("test"))) == sorted(map(str, published))


@pytest.mark.parametrize(
    ("spec", "wanted"),
    [("train", range(10)), ("train[:4]", range(4)), ("train[4:]", range(4, 10)), ("test[:20%]+test[-1:]", [0, 1, 9])],
)
def test_a_slice_picks_a_files_rows_as_it_does_a_hub_splits(tmp_path, spec, wanted):
    file = write_rows(tmp_path / "a.jsonl", [{"n": n} for n in range(10)])
    for split, other in (("train", "test"), ("test", "train")):
        options = TaskOptions(dataset_name=file, **{f"dataset_{split}_split": spec})
        assert [record.values["n"] for record in sources.load_records(options, split)] == list(wanted)
        assert len(sources.load_records(options, other)) == 10


@pytest.mark.parametrize(("spec", "message"), [("train[4", "is not a slice"), ("train[400:]", "none of the 1 rows")])
def test_a_slice_that_is_malformed_or_empty_is_refused(tmp_path, spec, message):
    options = TaskOptions(dataset_name=write_rows(tmp_path / "a.jsonl", [{"n": 1}]), dataset_train_split=spec)
    with pytest.raises(PapoError, match=message):
        sources.load_records(options, "train")


@pytest.mark.parametrize("name", ["gsm8k", None])
def test_a_repeated_problem_is_never_both_trained_and_validated_on(tmp_path, name):
    rows = [{"question": f"q{' ' * copy}{n}", "answer": n, "copy": copy} for copy in (1, 2, 3) for n in range(40)]
    options = TaskOptions(name, write_rows(tmp_path / "a.jsonl", rows), prompt_template="{question}")
    read = get_task(options).rows if name else functools.partial(prompt_rows, options)
    train, validation = ([int(row["answer"]) for row in read(split)] for split in ("train", "validation"))
    assert (len(train), len(validation)) == (108, 4) and not set(train) & set(validation)


def test_one_unreadable_row_of_any_training_set_on_the_hub_is_left_out_and_more_are_refused(hub, caplog):
    good = [{"question": f"q{n}", "prompt": "p", "completion": "c", "answer": f"so\n#### {n}"} for n in range(5)]
    bad, options = dict.fromkeys(good[0], ""), TaskOptions(dataset_name="me/rows", validation_size=0)
    on_task = dataclasses.replace(options, task="gsm8k")
    readers = [lambda: get_task(on_task).rows("train"), lambda: prompt_rows(options, "train")]
    for read in (*readers, lambda: sft_examples(options), lambda: sft_examples(on_task)):
        hub["me/rows", None, "train"] = hub["me/rows", None, "test"] = [*good, bad]
        assert len(read()) == 5 and "row 6" in caplog.messages[-1]
        hub["me/rows", None, "train"] = [*good, bad, bad]
        with pytest.raises(PapoError, match="row 6"):
            read()
    with pytest.raises(PapoError, match="row 6"):  # a score on fewer rows would be another score
        get_task(on_task).rows("test")
