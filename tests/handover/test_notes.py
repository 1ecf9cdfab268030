"""A run's wording and canvas travel with its model, and the card says how it was made."""

import shutil
from pathlib import Path

import pytest
from huggingface_hub import ModelCard

from tests.evaluation.support import run, write_questions
from tests.handover.support import edit, merged, published, read
from tests.rows import write_rows
from trl_papo.errors import PapoError
from trl_papo.evaluation.recall import recall
from trl_papo.handover.describing import memory_of

WORDING = {"system_prompt": "in digits", "prompt_template": "say {question}", "chat_template_kwargs": '{"a": false}'}
SIZES = {"max_steps": 1, "max_completion_length": 4, "diffusion_steps": 2, "validation_size": 2, "use_peft": True}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A run on a user's own prompts and reward, with its scores, and its merged model."""
    folder = tmp_path_factory.mktemp("private")
    (base := published("llada", folder)).joinpath("README.md").write_text("---\nlicense: mit\n---\n")
    data = write_rows(folder / "sums.jsonl", [{"question": f"secret {n}"} for n in range(6)])
    own = {"dataset_name": data, "reward_funcs": "tests.tiny.digits", "output_dir": folder / "run"}
    assert run("train", model_name_or_path=base, **own, **SIZES, **WORDING) == 0
    assert run("eval", model_name_or_path=folder / "run", with_start=True) == 0
    return folder / "run", merged(folder / "run", folder / "merged")


@pytest.mark.parametrize(
    "flags",
    [{}, {"lengths": [8]}, {"block_length": 2, "system_prompt": "other"}, {"task": "gsm8k"}],
    ids=["none", "another length", "other blocks and wording", "a benchmark"],
)
def test_eval_takes_from_the_merged_model_what_it_takes_from_the_run(trained, flags):
    flags |= {"dataset_name": "other.jsonl", "reward_funcs": ["tests.tiny.digits"]}
    of_run, of_merged = (recall(flags, memory_of(str(each))).taken for each in trained)
    assert of_merged == of_run and of_run["chat_template_kwargs"] == {"a": False}


def test_generate_answers_as_the_run_does_also_from_what_an_upload_holds(trained, capsys):
    shutil.copytree(trained[0], "uploaded", ignore=shutil.ignore_patterns("records", "checkpoint-*", "eval"))
    replies = []
    for model in (*trained, "uploaded", merged(trained[1], "again")):
        capsys.readouterr()
        assert run("generate", model_name_or_path=model, prompt="add 3") == 0
        replies.append(capsys.readouterr().out)
    assert len(set(replies)) == 1 and read("again/papo_model.json") == read(trained[1] / "papo_model.json")


def test_the_harness_feeds_a_model_as_training_did_and_keeps_its_own_wording(trained):
    pytest.importorskip("lm_eval")
    from trl_papo.evaluation.harness import DiffusionLM

    for model in (DiffusionLM(str(each)) for each in trained):
        model.tokenizer.chat_template = "{{ a }} {{ messages | length }}"
        with pytest.warns(UserWarning, match="--system_instruction"):
            assert model.apply_chat_template([{"role": "user", "content": "q"}]) == "False 1"
        assert model.decoding.diffusion_steps is None and model.decoding.temperature == 0


def test_the_card_has_the_base_method_data_and_scores_and_nothing_private(trained):
    card = ModelCard.load(trained[1] / "README.md")
    assert "the local model `llada`, on the local data `sums.jsonl`" in card.text and card.data.license == "mit"
    assert "[PAPO]" in card.text and "AutoModelForCausalLM.from_pretrained(path, trust_remote_code=True)" in card.text
    (result,) = (each for each in read(next(trained[0].glob("eval/*/results.json")))["results"] if each["step"])
    assert card.text.count("| mean reward |") == 1 and f"| {result['reward']['mean']:.3g} |" in card.text
    files = [*trained[1].iterdir(), *trained[0].glob("**/README.md"), *trained[0].glob("**/papo_model.json")]
    assert not [file for file in files for word in (b"secret", b"private") if word in file.read_bytes()]


@pytest.mark.parametrize("task", ["gsm8k", "/home/me/mine.py:Sums"])
def test_a_tasks_wording_applies_to_that_task_and_no_code_is_taken(trained, task):
    notes = shutil.copytree(trained[1], Path("model")) / "papo_model.json"
    hostile = {"reward_funcs": ["os.abort"], "code_executor": "os.abort", "working_directory": "/"}
    edit(notes, settings=read(notes)["settings"] | hostile | {"task": Path(task).name})
    assert recall({"task": task}, memory := memory_of("model")).taken["system_prompt"] == "in digits"
    assert "system_prompt" not in recall({"task": "math500"}, memory).taken
    assert not hostile.keys() & (memory.settings | memory.config).keys()
    if task == "gsm8k":  # a benchmark keeps the published lengths
        assert recall({}, memory).taken.keys() == {"task", *WORDING}
        data = write_questions(Path("test.jsonl"), range(2))
        assert run("eval", model_name_or_path="model", dataset_name=data, dry_run=True) == 0
    else:
        with pytest.raises(PapoError, match="data and code do not travel"):
            recall({}, memory)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "upgrade"),
        ({"settings": {"block_length": "4"}}, "damaged"),
        ({"scores": [1]}, "damaged"),
    ],
)
def test_notes_that_cannot_be_read_are_named(trained, change, message):
    edit(shutil.copytree(trained[1], Path("model")) / "papo_model.json", **change)
    with pytest.raises(PapoError, match=f"papo_model.json.*{message}"):
        memory_of("model")
