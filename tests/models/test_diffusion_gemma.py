"""DiffusionGemma against transformers' own class: its logits, its sampler, its pictures and its merged adapters."""

import pytest
import torch
from datasets import Dataset
from peft import LoraConfig
from PIL import Image
from safetensors.torch import load_file
from torch.nn.functional import cross_entropy
from transformers import AutoModelForImageTextToText, EntropyBoundSamplerConfig
from transformers.models.gemma4.image_processing_pil_gemma4 import Gemma4ImageProcessorPil

from tests.journeys.commands import command
from tests.shared import CHECKPOINTS
from tests.spy import Spy, assert_on_policy
from tests.tiny import kl_for, largest_difference, logged, make_trainer, trained_weights
from trl_papo import SamplingConfig, generate, load_model
from trl_papo.algorithms import ALGORITHMS
from trl_papo.errors import PapoError
from trl_papo.models.checkpoints.loading import Checkpoint
from trl_papo.models.layers.frame import left_pad
from trl_papo.models.prompts import prefilled_ids
from trl_papo.models.scoring.states import States
from trl_papo.models.vision import soft_tokens
from trl_papo.models.vision.images import ImagePrompts
from trl_papo.models.vision.reading import ImageOptions
from trl_papo.sampling import Sampler
from trl_papo.sampling.cache_gap import token_gaps
from trl_papo.training.sft import collate, sft_loss
from trl_papo.training.uniform_sft import corrupt

FOLDER, PAD, STOPS = CHECKPOINTS / "diffusion-gemma", 250, (254, 253)
PROMPTS = [list(range(3, 24)), [9, 8, 7], list(range(40, 50))]  # the sliding window is 8
METHODS = ("papo", "espo", "coupled_grpo", "wd1")
SIZES = {"block_length": None, "max_completion_length": 32, "diffusion_steps": 8, "trained_tokens": "committed"}


def theirs(folder=FOLDER):
    return AutoModelForImageTextToText.from_pretrained(folder)


def cut(tokens):
    return tokens[: next((place + 1 for place, token in enumerate(tokens) if token in STOPS), len(tokens))]


def noise(seed, size=(40, 60)):
    values = torch.randint(256, (*size, 3), generator=torch.Generator().manual_seed(seed), dtype=torch.uint8)
    return Image.fromarray(values.numpy())


@pytest.mark.parametrize("attention", ["sdpa", "eager"])
def test_logits_equal_the_reference_by_its_own_arguments_and_as_a_policy(attention):
    model, expected = load_model(FOLDER, attn_implementation=attention), load_file(FOLDER / "expected.safetensors")
    ids, canvas = expected["input_ids"], expected["decoder_input_ids"]
    torch.testing.assert_close(model(ids, decoder_input_ids=canvas).logits, expected["logits"], atol=1e-4, rtol=0)
    assert model.state_dict().keys() == {*load_file(FOLDER / "model.safetensors"), "lm_head.weight"}

    padded, mask = left_pad([*ids.tolist(), [1] * 30], PAD, "cpu")
    canvas = torch.cat([canvas, canvas[:1]])
    found, _ = Sampler(model, SamplingConfig()).policy.log_probs(
        States(padded, mask, canvas, canvas, canvas >= 0, True)
    )
    wanted = expected["logits"].log_softmax(dim=-1).gather(2, canvas[:2, :, None])[..., 0]
    torch.testing.assert_close(found[:2], wanted, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("prompts", "settings"),
    [
        (PROMPTS, {}),
        (PROMPTS[:1], {"confidence_threshold": 9.0, "sampler_config": EntropyBoundSamplerConfig(50.0)}),
        (PROMPTS[1:2], {"confidence_threshold": 9.0, "stability_threshold": 0}),
    ],
    ids=["padded", "stable", "at once"],
)
def test_with_the_same_random_numbers_it_gives_the_tokens_of_transformers_generate(prompts, settings):
    ours, reference = load_model(FOLDER), theirs()
    for model in (ours, reference):
        model.generation_config.update(**settings)
        model.config.canvas_length = 2 if "sampler_config" in settings else 16  # so that random weights can settle
    ids, mask = left_pad(prompts, PAD, "cpu")
    torch.manual_seed(3)
    wanted = reference.generate(ids, attention_mask=mask, max_new_tokens=48).sequences[:, ids.shape[1] :]
    torch.manual_seed(3)
    found = generate(ours, prompts, SamplingConfig(max_completion_length=48))
    assert found.completion_ids == list(map(cut, wanted.tolist())) and min(map(len, found.completion_ids)) > 32
    most = 48 // ours.config.canvas_length * ours.generation_config.max_denoising_steps
    assert (found.steps < most).all() if settings else (found.steps == most).all()


@pytest.mark.parametrize("batch_size", [None, 2])
def test_a_recorded_state_gives_its_steps_probabilities_again_but_not_without_its_conditioning(batch_size):
    model = load_model(FOLDER)
    model.generation_config.confidence_threshold = 9.0
    sampler = Sampler(model, SamplingConfig(max_completion_length=48, temperature=1.5), batch_size=batch_size)
    found = sampler.rollout(PROMPTS, seed=0)
    assert token_gaps(sampler, found, 200, 5, torch.Generator()).abs().max() < 2e-4
    assert (found.committed_before.diff()[torch.arange(found.entropy.shape[1]) < found.steps[:, None]] > 0).all()
    last = found.prediction(torch.arange(3), found.steps - 1)
    assert last.equal(found.tokens) and not found.prediction(torch.arange(3), torch.zeros(3).long()).equal(last)
    found.conditioning.zero_()
    assert token_gaps(sampler, found, 200, 5, torch.Generator()).abs().max() > 0.01


@pytest.mark.parametrize("reentrant", [None, False, True])
def test_the_sft_loss_and_its_gradient_are_those_computed_row_by_row_in_transformers(reentrant):
    sampler, reference = Sampler(ours := load_model(FOLDER).train(), SamplingConfig()), theirs()
    if reentrant is not None:
        ours.activation_checkpointing_enable({"use_reentrant": reentrant})
    replies = [[*range(60, 60 + length), 253] for length in (40, 5, 20)] * 2
    rows = [{"prompt_ids": p, "response_ids": reply} for p, reply in zip(PROMPTS * 2, replies, strict=True)]
    batch = collate(rows, sampler.special, least=0, overhang=15)
    torch.manual_seed(0)
    columns, canvases, is_conditioned = corrupt(batch, sampler.policy)
    assert columns[:, 0].max() > 0 and 0 < is_conditioned.sum() < 6

    of_canvas, of_next = [], []
    for row, start, canvas, twice in zip(rows, columns[:, 0], canvases[:, None], is_conditioned, strict=True):
        prompt, reply = row["prompt_ids"], row["response_ids"]
        given = {"input_ids": torch.tensor([prompt + reply[:start]]), "decoder_input_ids": canvas}
        first = reference(**given).logits.detach() if twice else None
        logits = reference(**given, self_conditioning_logits=first).logits[0]
        of_canvas.append(cross_entropy(logits, torch.tensor((reply + [254] * 16)[start : start + 16])))
        read = reference.model.encoder(torch.tensor([prompt + reply])).last_hidden_state[0, len(prompt) - 1 : -1]
        of_next.append(cross_entropy(30 * (reference.lm_head(read) / 30).tanh(), torch.tensor(reply), reduction="none"))
    wanted = torch.stack(of_canvas).mean() + torch.cat(of_next).mean()
    torch.manual_seed(0)
    torch.testing.assert_close(found := sft_loss(batch, sampler.policy), wanted)
    (found + wanted).backward()
    for name in ("layers.0.self_attn.k_proj", "layers.1.mlp.up_proj", "self_conditioning.up_proj"):
        gradients = (each.model.decoder.get_submodule(name).weight.grad for each in (ours, reference))
        torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_method_starts_at_a_ratio_of_1_and_no_kl_or_is_refused_with_the_reason(algorithm, tmp_path):
    settings = SIZES | {"algorithm": algorithm, "beta": kl_for(algorithm, 0.1), "learning_rate": 0.0, "max_steps": 1}
    settings["trained_tokens"] = "masked"  # which every method takes
    if algorithm not in METHODS:
        with pytest.raises(PapoError, match="DiffusionGemma.* has no mask token"):
            make_trainer(str(FOLDER), tmp_path, **settings)
        return
    trainer = make_trainer(str(FOLDER), tmp_path, trainer_class=Spy, temperature=5.0, **settings)
    trainer.train()
    assert_on_policy(trainer._cycle)
    assert logged(trainer, "grad_norm")[0] > 0


@pytest.mark.parametrize("settings", [{"confidence_threshold": 0.9}, {"top_p": 0.9}, {"mask_token_id": 255}], ids=str)
def test_a_setting_for_masks_is_refused(settings):
    with pytest.raises(PapoError, match=f"{next(iter(settings))}=.* has no effect"):
        generate(load_model(FOLDER), PROMPTS, SamplingConfig(**settings))


def test_papo_warns_of_the_tokens_that_learn_little(tmp_path):
    with pytest.warns(UserWarning, match="set trained_tokens to 'committed'"):
        make_trainer(str(FOLDER), tmp_path, **SIZES | {"trained_tokens": "masked"})


def test_transformers_own_model_is_refused_with_the_way_out(tmp_path):
    with pytest.raises(PapoError, match="trl_papo.load_model"):
        make_trainer(theirs(), tmp_path, **SIZES)


@pytest.mark.parametrize("targets", [None, ["q_proj", "k_proj", "up_proj"]], ids=str)
def test_one_adapter_serves_both_roles_and_merges_into_a_model_that_transformers_opens(targets, tmp_path):
    adapter = LoraConfig(target_modules=targets, init_lora_weights=False)
    trainer = make_trainer(str(FOLDER), tmp_path / "run", peft_config=adapter, **SIZES)
    trainer.save_model()
    assert all(".decoder." in name for name in trained_weights(trainer.model))
    assert "trl-papo merge" in (tmp_path / "run/README.md").read_text()
    command("merge", model_name_or_path=tmp_path / "run", output_dir=tmp_path / "merged")
    given = {"input_ids": torch.tensor(PROMPTS[:1]), "decoder_input_ids": torch.arange(16)[None]}
    ours, merged, base = (each.eval()(**given) for each in (trainer.model, theirs(tmp_path / "merged"), theirs()))
    torch.testing.assert_close(merged.logits, ours.logits, atol=1e-3, rtol=0)
    assert (ours.encoder_last_hidden_state - base.encoder_last_hidden_state).abs().max() > 0.1


@pytest.mark.parametrize("settings", [{"target_modules": ["lm_head"]}, {"modules_to_save": ["embed_tokens"]}], ids=str)
def test_an_adapter_that_would_untie_the_model_is_refused(settings, tmp_path):
    with pytest.raises(PapoError, match="embeddings or head"):
        make_trainer(str(FOLDER), tmp_path, peft_config=LoraConfig(**settings), **SIZES)


def test_a_picture_is_read_as_transformers_reads_it_also_beside_a_row_without_one():
    checkpoint, picture, canvas = Checkpoint.open(FOLDER), noise(0), torch.arange(16).repeat(2, 1)
    tokenizer, sampler = checkpoint.tokenizer(), Sampler(load_model(FOLDER), SamplingConfig())
    asked = prefilled_ids([[{"role": "user", "content": "What?"}]] * 2, "", tokenizer, sampler.family, sampler.special)
    images = ImagePrompts(sampler.family, tokenizer, ImageOptions())
    prompts = images.before([{"image": picture}, {}], asked)
    given = Gemma4ImageProcessorPil()(picture, return_tensors="pt")
    count = int(given.pop("num_soft_tokens_per_image")[0])
    assert f"<|turn>user\n[image, {count} codes] What?" in images.shown(prompts[0])
    assert images.checked_length({"image": picture}, asked[0]) == len(prompts[0])

    ids = torch.tensor(prompts[:1]).clamp(max=256)
    given |= {"mm_token_type_ids": (ids == 256).long(), "decoder_input_ids": canvas[:1]}
    wanted = theirs()(ids.masked_fill(ids == 256, 246), **given).logits[0].log_softmax(dim=-1).diagonal()
    found, _ = sampler.policy.log_probs(States(*left_pad(prompts, PAD, "cpu"), canvas, canvas, canvas >= 0, True))
    torch.testing.assert_close(found[0], wanted, atol=1e-4, rtol=0)


def test_a_run_on_pictures_resumes_within_a_cycle_in_a_process_that_has_not_seen_them(tmp_path):
    rows = Dataset.from_list([{"prompt": [{"role": "user", "content": "?"}], "image": noise(n)} for n in range(3)])
    settings = SIZES | {"train_dataset": rows, "save_strategy": "steps", "save_steps": 1, "temperature": 5.0}
    settings |= {"max_completion_length": 16, "diffusion_steps": 2}
    (whole := make_trainer(str(FOLDER), tmp_path / "whole", peft_config=LoraConfig(), **settings)).train()
    soft_tokens._PICTURES.clear()
    resumed = make_trainer(str(FOLDER), tmp_path / "resumed", peft_config=LoraConfig(), **settings)
    resumed.train(resume_from_checkpoint=str(tmp_path / "whole/checkpoint-1"))
    assert largest_difference(trained_weights(whole.model), trained_weights(resumed.model)) == 0
    assert logged(resumed, "grad_norm")[-1] > 0
