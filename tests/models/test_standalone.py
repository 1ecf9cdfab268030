"""A converted model's folder has the code that transformers needs to run it, and that code gives our completions."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from peft import LoraConfig, PeftModel, PromptTuningConfig, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer, GenerationConfig, pipeline

from tests.models.alone import completions_alone, through_stop
from tests.models.test_conversion import SOURCES, run_convert, write_causal
from tests.tiny import END_OF_TEXT, END_OF_TURN, PROMPTS
from trl_papo import SamplingConfig, generate, load_model
from trl_papo.cli.main import main
from trl_papo.models import load_tokenizer
from trl_papo.models.checkpoints.conversion import convert
from trl_papo.models.families import modeling_block_diffusion
from trl_papo.models.families.converted import write_standalone_code
from trl_papo.models.layers.frame import left_pad

CODE = Path(modeling_block_diffusion.__file__)
STOPS, MASK = (END_OF_TEXT, END_OF_TURN), END_OF_TEXT + 1
IDS, REAL = left_pad(PROMPTS, END_OF_TEXT, torch.device("cpu"))
standalone = modeling_block_diffusion.BlockDiffusionForCausalLM.from_pretrained


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("standalone")
    assert run_convert(write_causal(root / "source", "qwen3", head_dim=16), root / "converted", block_length=4) == 0
    return root / "converted"


@pytest.fixture
def model(folder):
    return standalone(folder)


def theirs(model, ids=IDS, real=REAL, stops=STOPS, **settings):
    sequences = model.generate(ids, attention_mask=real.long(), **settings)
    assert sequences[:, : ids.shape[1]].equal(ids)
    return through_stop(sequences[:, ids.shape[1] :].tolist(), stops)


def ours(model, length, prompts=PROMPTS, **settings):
    return generate(model, prompts, SamplingConfig(max_completion_length=length, **settings)).completion_ids


def test_it_runs_where_this_package_cannot_be_imported(folder):
    chats = [[{"role": "user", "content": text}] for text in ("1+1", "what is 12 + 34", "ab")]
    prompts = load_tokenizer(str(folder)).apply_chat_template(chats, add_generation_prompt=True).input_ids
    assert completions_alone(folder, chats, STOPS, max_new_tokens=11) == ours(load_model(folder), 11, prompts)


@pytest.mark.parametrize("name", SOURCES)
def test_every_source_gives_our_logits_and_completions(name, tmp_path):
    kind, settings = SOURCES[name]
    odd = bool(list(SOURCES).index(name) % 2)  # these are tied, and their new mask token gives the head a bias
    source = write_causal(tmp_path / "s", kind, () if odd else ("<spare>",), tie_word_embeddings=odd, **settings)
    convert(source, 4).model.save_pretrained(tmp_path / "c")
    model, own = standalone(tmp_path / "c"), load_model(tmp_path / "c")
    torch.testing.assert_close(model(IDS, REAL).logits[REAL], own(IDS, REAL).logits[REAL], atol=1e-4, rtol=0)
    assert theirs(model, max_new_tokens=10) == ours(own, 10)


@pytest.mark.parametrize("block_length", [1, 2, 3, 4, 16])
def test_any_block_length_length_and_number_of_steps_gives_our_completions(block_length, folder):
    model, own = standalone(folder, block_length=block_length), load_model(folder, block_length=block_length)
    for length, steps in ((1, None), (7, None), (16, 99), (16, -(-16 // block_length)), (14, 14 // block_length + 4)):
        wanted = ours(own, length, diffusion_steps=steps)
        assert theirs(model, max_new_tokens=length, diffusion_steps=steps) == wanted
        assert theirs(own, max_new_tokens=length, diffusion_steps=steps) == wanted


def test_a_completion_does_not_depend_on_padding_or_on_the_kind_of_attention(model, folder):
    wanted = theirs(model, max_new_tokens=9)
    order = REAL.int().argsort(dim=1, descending=True, stable=True)
    assert theirs(model, IDS.gather(1, order), REAL.gather(1, order), max_new_tokens=9) == wanted
    assert theirs(standalone(folder, attn_implementation="eager"), max_length=IDS.shape[1] + 9) == wanted
    for prompt, completion in zip(PROMPTS, wanted, strict=True):
        assert model.generate(input_ids=torch.tensor([prompt]), max_new_tokens=9).tolist() == [prompt + completion]


def test_a_row_is_padded_after_its_first_stop_token(model, folder):
    endless = theirs(model, stops=(), max_new_tokens=12, eos_token_id=None)
    assert {len(row) for row in endless} == {12}
    stops = [row[3] for row in endless]
    wanted = through_stop(endless, stops)
    width = max(map(len, wanted))
    sequences = model.generate(IDS, attention_mask=REAL, max_new_tokens=12, eos_token_id=stops, pad_token_id=MASK)
    assert sequences[:, IDS.shape[1] :].tolist() == [row + [MASK] * (width - len(row)) for row in wanted]
    model.config.eos_token_id = endless[0][2]  # trl-papo also stops at a token that only the config names
    assert theirs(model, stops=(), max_new_tokens=12)[0][3] == END_OF_TEXT


def test_a_mask_token_in_a_prompt_stays_and_none_is_predicted(model, folder):
    prompt = [3, 4, 5, 6, 7, MASK]
    assert [model.generate(torch.tensor([prompt]), max_new_tokens=6)[0, 6:].tolist()] == ours(
        load_model(folder), 6, [prompt]
    )
    model.lm_head.bias = torch.nn.Parameter(50.0 * (torch.arange(MASK + 1) == MASK))
    for settings in ({}, {"do_sample": True}):
        assert all(MASK not in row for row in theirs(model, max_new_tokens=8, **settings))


def test_samples_are_distributed_as_ours(model, folder):
    prompt, count, settings = [3, 4, 5, 6], 1500, {"temperature": 0.7, "top_k": 4, "top_p": 0.8}
    torch.manual_seed(0)
    wanted = ours(load_model(folder), 4, [prompt] * count, **settings)
    rows = model.generate(
        torch.tensor([prompt]), max_new_tokens=4, do_sample=True, num_return_sequences=count, **settings
    )
    drawn = through_stop(rows[:, 4:].tolist(), STOPS)
    for place in range(4):
        first, second = (
            torch.tensor([(row + [MASK] * 4)[place] for row in each]).bincount(minlength=MASK + 1) / count
            for each in (drawn, wanted)
        )
        assert (first - second).abs().max() < 0.06 and first.max() < 0.9


def test_settings_come_from_the_arguments_then_a_given_config_then_the_stored_one(model):
    greedy = theirs(model, max_new_tokens=8, num_beams=1, use_cache=True, temperature=0.0, streamer=None)
    model.generation_config.update(max_new_tokens=8, do_sample=True, temperature=5.0)
    torch.manual_seed(0)
    assert theirs(model) != greedy
    given = GenerationConfig(do_sample=False, max_new_tokens=3)
    assert theirs(model, do_sample=False) == theirs(model, generation_config=given, max_new_tokens=8) == greedy


def test_a_pipeline_takes_it(model, folder):
    tokenizer = AutoTokenizer.from_pretrained(folder)
    (answer,) = pipeline("text-generation", model, tokenizer=tokenizer)(
        "1+1", max_new_tokens=6, do_sample=False, return_tensors=True
    )
    prompt = tokenizer("1+1").input_ids
    assert [answer["generated_token_ids"][len(prompt) :]] == ours(load_model(folder), 6, [prompt])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"num_beams": 2}, "does not implement `num_beams`"),
        ({"repetition_penalty": 1.2}, "`repetition_penalty`"),
        ({"return_dict_in_generate": True}, "`return_dict_in_generate`"),
        ({"streamer": object()}, "`streamer`"),
        ({"position_ids": IDS}, "`position_ids`"),
        ({"max_new_token": 4}, "`max_new_token`"),
        ({"generation_config": GenerationConfig(min_new_tokens=2)}, "`min_new_tokens`"),
        ({"temperature": 0.7}, "temperature=0.7 needs do_sample=True"),
        ({"num_return_sequences": 2}, "needs do_sample=True"),
        ({"do_sample": True, "temperature": 0.0}, "must be above 0"),
        ({"do_sample": True, "top_p": 1.5}, "top_p"),
        ({"max_new_tokens": None}, "Set max_new_tokens"),
        ({"max_new_tokens": 128}, "128 positions"),
        ({"diffusion_steps": 1}, "diffusion_steps=1 is too few"),
        ({"attention_mask": None}, "seem to be padded"),
        ({"attention_mask": torch.zeros_like(IDS)}, "each prompt must have a token"),
        ({"input_ids": PROMPTS}, "as a tensor"),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_what_generate_cannot_honour_is_refused(settings, message, model):
    with pytest.raises(ValueError, match=message):
        model.generate(**{"input_ids": IDS, "attention_mask": REAL, "max_new_tokens": 8, **settings})


def test_a_left_to_right_loss_and_prompt_tuning_are_refused(model):
    with pytest.raises(ValueError, match="`labels`"):
        model(IDS, labels=IDS)
    tuned = get_peft_model(model, PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2))
    with pytest.raises(ValueError, match="prompt tuning"):
        theirs(tuned, max_new_tokens=4)


@pytest.mark.parametrize("task_type", ["CAUSAL_LM", None])
def test_our_adapter_opens_on_it_in_plain_peft(task_type, model, folder, tmp_path):
    torch.manual_seed(0)
    lora = LoraConfig(task_type=task_type, target_modules=["q_proj", "up_proj"], init_lora_weights=False)
    own = get_peft_model(load_model(folder), lora)
    own.save_pretrained(tmp_path)
    before, adapted = theirs(model, max_new_tokens=10), PeftModel.from_pretrained(model, tmp_path)
    assert theirs(adapted, max_new_tokens=10) == ours(own, 10) != before
    torch.testing.assert_close(adapted(IDS, REAL).logits[REAL], own(IDS, REAL).logits[REAL], atol=1e-4, rtol=0)


def test_what_it_saves_opens_here(model, folder, tmp_path):
    model.save_pretrained(tmp_path)
    assert ours(load_model(tmp_path), 8) == ours(load_model(folder), 8)


def test_we_neither_run_a_folders_code_nor_ask_about_it(folder, tmp_path, monkeypatch):
    copy = shutil.copytree(folder, tmp_path / "copy")
    (copy / CODE.name).write_text("raise SystemExit('the code of a checkpoint ran')\n")
    monkeypatch.setattr("builtins.input", lambda question: pytest.fail(question))
    assert main(["generate", "--model_name_or_path", str(copy), "--prompt", "1", "--max_completion_length", "4"]) == 0
    assert type(load_model(copy, trust_remote_code=True)) is type(AutoModelForCausalLM.from_pretrained(copy))


def test_a_model_that_was_stored_without_the_code_opens_and_can_be_given_it(folder, tmp_path):
    old = shutil.copytree(folder, tmp_path / "old", ignore=shutil.ignore_patterns("*.py"))
    config = json.loads((old / "config.json").read_text())
    (old / "config.json").write_text(json.dumps({key: value for key, value in config.items() if key != "auto_map"}))
    assert ours(load_model(old), 8) == ours(load_model(folder), 8)
    write_standalone_code(old)
    assert json.loads((old / "config.json").read_text()) == config and config["format_version"] == 1
    assert (old / CODE.name).read_bytes() == CODE.read_bytes()


def test_any_other_folder_stays_as_it_is(folder, tmp_path):
    (tmp_path / "empty").mkdir()
    write_causal(tmp_path / "causal")
    before = {path: path.read_bytes() for path in tmp_path.glob("*/*")}
    write_standalone_code(tmp_path / "empty")
    write_standalone_code(tmp_path / "causal")
    assert {path: path.read_bytes() for path in tmp_path.glob("*/*")} == before
