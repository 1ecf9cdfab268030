import json

import pytest

from trl_papo.data.record import MAX_NESTING, MAX_ROW_CHARACTERS
from trl_papo.errors import PapoError

ROWS = [{"prompt": [{"role": "user", "content": "a\u2028b"}], "answer": 1}, {"prompt": "c", "answer": None}]
LINES = [json.dumps(row, ensure_ascii=False) for row in ROWS]


@pytest.mark.parametrize("name", ["rows.json", "rows.JSONL"])
@pytest.mark.parametrize(
    "text",
    [
        "\n".join(LINES),
        "\n\n\ufeff".join(LINES) + "\n \n",
        json.dumps(ROWS, indent=2),
        json.dumps({"version": 1, "data": ROWS}),
        "\n".join(json.dumps(row, indent=2) for row in ROWS),
        "\n".join(LINES).replace('"answer"', '" answer "'),
    ],
)
def test_either_layout_is_read_under_either_ending(read, name, text):
    assert read(name, text) == ROWS


def test_one_conversation_is_one_row(read):
    row = {"prompt": [{"role": "user", "content": "a"}, {"role": "assistant", "content": "b"}]}
    assert read("rows.jsonl", json.dumps(row)) == [row]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a": 1}\n\n{"a": "cut', "row 3: not valid JSON"),
        ('{"a": 1\n{"a": 2}', "row 1: not valid JSON"),
        ('[{"a": 1},\n]', "not valid JSON at line 2"),
        ('{"a": 1}\n{"a": 1, "a": 2}', "row 2: the key 'a' appears twice"),
        ('{"a": 1, "a ": 2}', "row 1: two columns are named 'a'"),
        ('[{"a": 1}, null]', "row 2: expected an object"),
        ('{"a": {"0": 1, "1": 2}}', "orient='records'"),
        pytest.param('{"a": ' + "9" * 5000 + "}", "row 1: a number has too many digits", id="digits"),
        ("[]", "no rows"),
    ],
)
def test_faulty_file_is_refused_with_row_and_cause(read, text, message):
    with pytest.raises(PapoError, match=message):
        read("rows.json", text)


def nested(levels):
    return '{"a": ' + "[" * (levels - 1) + "]" * (levels - 1) + "}"


@pytest.mark.parametrize("levels", [MAX_NESTING + 1, 200_000])
def test_nesting_stops_at_the_stated_limit(read, levels):
    assert len(read("rows.jsonl", nested(MAX_NESTING))) == 1
    with pytest.raises(PapoError, match=f"row 1: .*limit of {MAX_NESTING} levels"):
        read("rows.jsonl", nested(levels))


def test_row_size_counts_nested_text(read):
    with pytest.raises(PapoError, match="row 1: the row is longer than the limit"):
        read("rows.jsonl", json.dumps({"a": ["x" * (MAX_ROW_CHARACTERS // 2)] * 2}))


@pytest.mark.parametrize("broken", ["{'a': 1}", '{"a": "cut', '{"a": 1', '{"a":', '{"a": [1,', "[1,"])
@pytest.mark.parametrize("run", [1, 200])
def test_skipping_broken_lines_takes_work_in_proportion_to_the_file(read, monkeypatch, broken, run):
    decode, seen = json.JSONDecoder.raw_decode, []

    def counted(decoder, text, idx=0):
        seen.append(len(text))
        return decode(decoder, text, idx)

    monkeypatch.setattr(json.JSONDecoder, "raw_decode", counted)
    text = ('{"a": 1}\n' + f"{broken}\n" * run) * (1000 // run)
    assert read("rows.jsonl", text, skip_unreadable=True) == [{"a": 1}] * (1000 // run)
    assert sum(seen) < 15 * len(text)


def test_a_fault_is_placed_by_its_line_and_column_in_the_whole_file(read):
    with pytest.raises(PapoError, match="row 3: not valid JSON at line 4, column 7"):
        read("rows.jsonl", '{"a": 1}\n\n{"a": 1,\n "b": x}\n')
