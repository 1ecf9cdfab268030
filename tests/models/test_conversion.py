"""At block length 1, a converted model is the causal model that it came from."""

import json

import pytest
import torch
from peft import LoraConfig, get_peft_model
from tokenizers import Tokenizer, decoders, models
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer, PreTrainedTokenizerFast

from tests.models.test_families import edited
from tests.pretrained import download
from tests.rows import write_rows
from tests.tiny import CHARACTERS, END_OF_TEXT, END_OF_TURN, PROMPTS, TEMPLATE
from trl_papo import SamplingConfig, generate, load_model
from trl_papo.cli.main import main
from trl_papo.errors import PapoError
from trl_papo.models import load_tokenizer, special_tokens
from trl_papo.models.checkpoints.mask_choice import NEW_MASK, choose_mask
from trl_papo.models.scoring.policy import States
from trl_papo.sampling import Sampler

SCALED = {"factor": 4.0, "original_max_position_embeddings": 32, "rope_theta": 500.0}
SOURCES = {
    "llama": ("llama", {}),
    "llama with biases": ("llama", {"attention_bias": True, "mlp_bias": True, "head_dim": 16, "hidden_act": "gelu"}),
    "llama 3": (
        "llama",
        {"rope_parameters": {**SCALED, "rope_type": "llama3", "low_freq_factor": 1.0, "high_freq_factor": 4.0}},
    ),
    "linear scaling": ("llama", {"rope_scaling": {"type": "linear", "factor": 2.0}}),
    "dynamic scaling": ("llama", {"rope_scaling": {"type": "dynamic", "factor": 2.0}}),
    "longrope": (
        "llama",
        {"rope_parameters": {**SCALED, "rope_type": "longrope", "short_factor": [1.5] * 4, "long_factor": [3.0] * 4}},
    ),
    "qwen2": ("qwen2", {}),
    "qwen2 with yarn": ("qwen2", {"rope_parameters": {**SCALED, "rope_type": "yarn"}}),
    "qwen3": ("qwen3", {"head_dim": 16}),
}


def tokenizer_with(*spare, template=TEMPLATE):
    core = Tokenizer(models.BPE({c: i for i, c in enumerate([*CHARACTERS, "<unk>"])}, [], unk_token="<unk>"))
    core.decoder = decoders.Fuse()
    core.add_special_tokens(["<unk>", "<eot>", "<end>", *spare])
    named = {"eos_token": "<end>", "pad_token": "<end>", "unk_token": "<unk>"}
    return PreTrainedTokenizerFast(tokenizer_object=core, chat_template=template, **named)


def write_causal(folder, kind="llama", spare=("<spare>",), spare_rows=0, **settings):
    tokenizer = tokenizer_with(*spare)
    sizes = {"hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 2, "max_position_embeddings": 128}
    heads = {"num_attention_heads": 4, "num_key_value_heads": 2}
    ids = {"vocab_size": len(tokenizer) + spare_rows, "eos_token_id": [END_OF_TEXT, END_OF_TURN], "bos_token_id": None}
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_config(AutoConfig.for_model(kind, **{**sizes, **heads, **ids, **settings}))
    with torch.no_grad():
        for weight in model.parameters():  # biases and norms too
            weight += 0.2 * torch.randn_like(weight)
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


def run_convert(source, target, *flags, block_length=1):
    paths = ["--model_name_or_path", str(source), "--output_dir", str(target)]
    return main(["convert", *paths, "--block_length", str(block_length), *flags])


@torch.no_grad()
def assert_same_model(source, converted, prompts, length):
    """Our ragged batch against transformers on one prompt at a time, in rollouts, replayed states and SFT's."""
    causal = AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32)
    sampler = Sampler(load_model(converted, dtype=torch.float32), SamplingConfig(max_completion_length=length))
    trajectory, mask = sampler.rollout(prompts), sampler.special.mask
    tokens, kept = trajectory.tokens, trajectory.completion_mask
    all_masked = States(
        trajectory.prompt_ids, trajectory.prompt_mask, torch.full_like(tokens, mask), tokens, kept, True
    )
    at_once, _ = sampler.policy.log_probs(all_masked)
    for row, prompt in enumerate(prompts):
        never = [mask] if mask < causal.config.vocab_size else None
        whole = causal.generate(torch.tensor([prompt]), max_new_tokens=length, do_sample=False, suppress_tokens=never)
        completion = whole[0, len(prompt) :]
        assert trajectory.completion_ids[row] == completion.tolist()
        wanted = causal(whole).logits[0, len(prompt) - 1 : -1].log_softmax(-1).gather(1, completion[:, None])[:, 0]
        torch.testing.assert_close(at_once[row, : len(completion)], wanted, atol=1e-4, rtol=0)
        steps = torch.arange(len(completion))[-4:]
        rows = torch.full_like(steps, row)
        ids, real = trajectory.prompt_ids[rows], trajectory.prompt_mask[rows]
        replayed = States(
            ids, real, trajectory.state(rows, steps), tokens[rows], trajectory.predicted(rows, steps), False
        )
        torch.testing.assert_close(sampler.policy.log_probs(replayed)[0].sum(dim=1), wanted[-4:], atol=1e-4, rtol=0)
    return trajectory


@pytest.mark.parametrize("tied", [False, True], ids=["untied", "tied"])
@pytest.mark.parametrize("name", SOURCES)
def test_completions_and_log_probabilities_are_transformers_own(name, tied, tmp_path):
    kind, settings = SOURCES[name]
    source = write_causal(tmp_path / "source", kind, tie_word_embeddings=tied, **settings)
    assert run_convert(source, tmp_path / "converted") == 0
    assert_same_model(source, tmp_path / "converted", PROMPTS, 12)
    model = load_model(tmp_path / "converted")
    assert (model.get_input_embeddings().weight is model.get_output_embeddings().weight) == tied


@pytest.mark.parametrize("tied", [False, True], ids=["untied", "tied"])
@pytest.mark.parametrize("spare_rows", [0, 5])
def test_a_new_mask_token_changes_no_probability(spare_rows, tied, tmp_path, capsys):
    source = write_causal(tmp_path / "source", spare=(), spare_rows=spare_rows, tie_word_embeddings=tied)
    assert run_convert(source, tmp_path / "converted") == 0
    assert f"{NEW_MASK} (id {END_OF_TEXT + 1}), a new token" in capsys.readouterr().out
    assert load_model(tmp_path / "converted").config.vocab_size == END_OF_TEXT + 1 + max(1, spare_rows)
    assert load_tokenizer(str(tmp_path / "converted"))(NEW_MASK).input_ids == [END_OF_TEXT + 1]
    assert_same_model(source, tmp_path / "converted", PROMPTS, 12)


def test_smollm2_answers_its_own_chats_as_before(tmp_path):
    name = download("HuggingFaceTB/SmolLM2-135M-Instruct", "AutoModelForCausalLM")
    assert run_convert(name, tmp_path) == 0
    questions = ["What is the capital of France?", "Hi", "Tom has 12 apples and eats 5 of them. How many are left?"]
    chats = [[{"role": "user", "content": question}] for question in questions]
    tokenizer = load_tokenizer(str(tmp_path))
    prompts, original = (
        each.apply_chat_template(chats, add_generation_prompt=True).input_ids
        for each in (tokenizer, AutoTokenizer.from_pretrained(name))
    )
    assert prompts == original and len(tokenizer) == 49152
    trajectory = assert_same_model(name, tmp_path, prompts, 16)
    assert tokenizer.decode(trajectory.completion_ids[0]).endswith("Paris.<|im_end|>")


def test_the_config_says_what_the_model_is(tmp_path, capsys):
    assert run_convert(write_causal(tmp_path / "source", "qwen2"), tmp_path / "converted", block_length=8) == 0
    assert "needs `trl-papo sft`" in capsys.readouterr().out
    saved = json.loads((tmp_path / "converted" / "config.json").read_text())
    facts = {"mask_token_id": END_OF_TEXT + 1, "attention_rule": "block_causal", "shift": 1, "block_length": 8}
    assert facts.items() <= saved.items()
    for changes in ({"shift": 0}, {"attention_rule": "bidirectional"}, {"format_version": 2}):
        with pytest.raises(PapoError, match=f"has {next(iter(changes))}="):
            load_model(edited(tmp_path / "converted", tmp_path / "edited", **changes))


def test_the_licence_is_kept_and_the_tokenizer_is_in_a_form_that_transformers_4_reads(tmp_path):
    source = write_causal(tmp_path / "source")
    (source / "LICENSE.txt").write_text("Pass this on.")
    edited(source, tmp_path / "listed", "tokenizer_config.json", extra_special_tokens=["<eot>"])
    assert run_convert(tmp_path / "listed", tmp_path / "converted") == 0
    assert (tmp_path / "converted" / "LICENSE.txt").read_text() == "Pass this on."
    saved = json.loads((tmp_path / "converted" / "tokenizer_config.json").read_text())
    assert saved["tokenizer_class"] == "PreTrainedTokenizerFast" and "extra_special_tokens" not in saved


def test_an_end_of_turn_that_is_also_the_eos_token_still_closes_a_reply(tmp_path):
    source = write_causal(tmp_path / "source", eos_token_id=[END_OF_TURN, END_OF_TEXT])
    assert (
        run_convert(edited(source, tmp_path / "chat", "tokenizer_config.json", eos_token="<eot>"), tmp_path / "c") == 0
    )
    special = special_tokens(load_model(tmp_path / "c"))
    assert (special.end_of_text, special.end_of_turn) == (END_OF_TEXT, END_OF_TURN)


def test_longrope_is_refused_past_the_length_at_which_it_changes_its_frequencies(tmp_path):
    assert run_convert(write_causal(tmp_path / "source", **SOURCES["longrope"][1]), tmp_path / "converted") == 0
    with pytest.raises(PapoError, match="32 positions"):
        generate(load_model(tmp_path / "converted"), PROMPTS, SamplingConfig(max_completion_length=30))


@pytest.mark.parametrize(
    ("spare", "template", "wanted"),
    [
        (["<a>", "<b>"], TEMPLATE, "<b>"),
        (["<|reserved_special_token_0|>", "<|python_tag|>", "<b>"], TEMPLATE, "<|reserved_special_token_0|>"),
        (["<a>", "<b>"], "{% if tools %}<b>{% endif %}" + TEMPLATE, "<a>"),
        (["<a>", "<user!>"], "{% for m in messages %}{{ '<' + m.role + '!>' }}{% endfor %}", "<a>"),
        (["<|im_start|>", "<|im_end|>"], None, NEW_MASK),
    ],
    ids=["the last", "a reserved one", "not the template's", "nor one that it builds", "nor a base model's turn marks"],
)
def test_the_mask_is_a_token_that_nothing_uses(spare, template, wanted):
    tokenizer = tokenizer_with(*spare, template=template)
    assert tokenizer.convert_ids_to_tokens(choose_mask(tokenizer, taken=[])) == wanted == tokenizer.mask_token


def test_a_token_that_a_config_names_is_not_the_mask_and_the_user_can_choose():
    assert choose_mask(tokenizer_with("<a>", "<b>"), taken=[END_OF_TEXT + 2]) == END_OF_TEXT + 1
    assert choose_mask(tokenizer_with("<a>", "<b>"), [], "<a>") == END_OF_TEXT + 1
    assert choose_mask(tokenizer_with("<a>", "<b>"), [], "<mine>") == END_OF_TEXT + 3
    for used in ("<eot>", "a", " "):
        with pytest.raises(PapoError, match="mask_token="):
            choose_mask(tokenizer_with(), [], used)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model_type": "gpt2"}, "is a 'gpt2' model. Only the layers of causal llama, qwen2, qwen3"),
        ({"model_type": "sdar"}, "needs no converting"),
        ({"architectures": ["Qwen2ForSequenceClassification"]}, "is a Qwen2ForSequenceClassification"),
        ({"quantization_config": {"quant_method": "awq"}}, "is quantised"),
        ({"use_sliding_window": True, "sliding_window": 4, "layer_types": ["sliding_attention"] * 2}, "sliding window"),
        ({"rope_parameters": {"rope_type": "novel", "rope_theta": 9.0}}, "rope_type='novel'"),
        ({"partial_rotary_factor": 0.5}, "partial_rotary_factor=0.5"),
        ({"intermediate_size": 40}, "6 weights are missing, surplus or of another shape"),
    ],
    ids=str,
)
def test_what_cannot_be_converted_is_refused_with_the_reason_and_leaves_nothing(changes, message, tmp_path, capsys):
    source = edited(write_causal(tmp_path / "source", "qwen2"), tmp_path / "edited", **changes)
    assert run_convert(source, tmp_path / "out") == 2
    assert message in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["edited", "source"]


def test_an_adapter_a_used_folder_and_a_block_of_0_are_refused(tmp_path, capsys):
    source = write_causal(tmp_path / "source")
    get_peft_model(AutoModelForCausalLM.from_pretrained(source), LoraConfig()).save_pretrained(tmp_path / "adapter")
    for arguments, block_length, message in (
        ((tmp_path / "adapter", tmp_path / "out"), 4, "is an adapter"),
        ((source, source), 4, "not an empty folder"),
        ((source, tmp_path / "out"), 0, "block_length=0"),
    ):
        assert run_convert(*arguments, block_length=block_length) == 2
        assert message in capsys.readouterr().err
    with pytest.raises(PapoError, match="trl-papo convert"):
        load_model(source)


def test_a_tied_model_with_a_new_mask_goes_through_every_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_causal("source", "qwen3", spare=(), tie_word_embeddings=True, max_position_embeddings=1024)
    write_rows(tmp_path / "rows.jsonl", [{"question": f"{n} + 1?", "answer": f"Add.\n#### {n + 1}"} for n in range(20)])
    assert run_convert("source", "converted", block_length=4) == 0
    data, short = "--task gsm8k --dataset_name rows.jsonl", "--max_completion_length 8"
    for command in (
        f"sft --model_name_or_path converted {data} --max_steps 2 --output_dir sft",
        f"train --model_name_or_path sft {data} {short} --max_steps 2 --use_peft --learning_rate 0.1 --output_dir rl "
        "--reward_funcs tests.tiny.digits --save_strategy no --cast_lm_head_to_fp32",
        "merge --model_name_or_path rl --output_dir merged",
        f"eval --model_name_or_path merged {data} {short} --limit 2",
        f"generate --model_name_or_path merged {short} --prompt 1+1",
    ):
        assert main(command.split()) == 0, capsys.readouterr().err
    start, adapted, merged = (load_model(name)(torch.tensor(PROMPTS[:1])).logits for name in ("sft", "rl", "merged"))
    torch.testing.assert_close(merged, adapted, atol=1e-4, rtol=1e-6)
    assert not torch.allclose(start, adapted, atol=1e-2)
