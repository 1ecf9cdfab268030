"""Lumina-DiMOO against the outputs of its own code, from a picture to a reply."""

import json
import sys

import pytest
import torch
from datasets import Dataset
from PIL import Image
from safetensors.torch import load_file
from transformers import AutoTokenizer

from tests.journeys.commands import command, warnings_in
from tests.rows import write_rows
from tests.shared import CHECKPOINTS
from tests.spy import Spy, assert_on_policy
from tests.tiny import favour, make_trainer
from trl_papo import SamplingConfig, generate, load_model
from trl_papo.errors import PapoError
from trl_papo.models.checkpoints.loading import Checkpoint
from trl_papo.models.prompts import prefilled_ids
from trl_papo.models.vision.images import ImagePrompts
from trl_papo.models.vision.reading import ImageOptions
from trl_papo.models.vision.vqvae import VQEncoder
from trl_papo.training.transcriber import Transcriber

FOLDER, ANSWER_END, FILL = CHECKPOINTS / "lumina", 262, 250
GIVEN = json.loads((FOLDER / "expected.json").read_text())
OPTIONS = ImageOptions(image_resolution=GIVEN["image_budget"])


@pytest.fixture(scope="module")
def expected():
    return load_file(FOLDER / "expected.safetensors")


def picture(expected, number):
    return Image.fromarray(expected[f"image_{number}"].numpy())


def ids_of(prompts, pictures, prefill="", options=OPTIONS):
    checkpoint = Checkpoint.open(FOLDER)
    family, tokenizer = checkpoint.family, checkpoint.tokenizer()
    ids = prefilled_ids(prompts, prefill, tokenizer, family, checkpoint.special_tokens(tokenizer, None))
    images, rows = ImagePrompts(family, tokenizer, options), [{"image": each} for each in pictures]
    whole = images.before(rows, ids)
    assert list(map(images.checked_length, rows, ids)) == list(map(len, whole))
    return whole, images


def chat(question):
    return [{"role": "system", "content": GIVEN["system_prompt"]}, {"role": "user", "content": question}]


def test_pixels_codes_and_prompts_equal_the_makers(expected):
    encoder, pictures = VQEncoder(OPTIONS, [str(FOLDER)]), [picture(expected, i) for i in range(3)]
    for number, each in enumerate(pictures):
        assert torch.equal(encoder.pixels(each), expected[f"pixel_values_{number}"])
        assert torch.equal(encoder.codes(each, "cpu"), expected[f"codes_{number}"])
    ids, images = ids_of(list(map(chat, GIVEN["questions"])), pictures)
    assert ids == [expected[f"image_prompt_{i}"].tolist() for i in range(3)]
    assert images.shown(ids[0]).endswith("What is it?</user[image, 32 codes] ><answer>")


@pytest.mark.parametrize("kind", ["", "image_"])
def test_logits_and_completions_equal_the_makers_alone_and_in_a_ragged_batch(expected, kind):
    model, config = load_model(FOLDER), SamplingConfig(max_completion_length=32, block_length=8, diffusion_steps=16)
    torch.testing.assert_close(model(expected["input_ids"]).logits, expected["logits"], atol=1e-4, rtol=0)
    prompts, wanted = ([expected[f"{kind}{name}_{i}"].tolist() for i in range(3)] for name in ("prompt", "completion"))
    assert [generate(model, [prompt], config).completion_ids[0] for prompt in prompts] == wanted
    assert generate(model, prompts, config).completion_ids == wanted


def test_neither_a_mark_nor_answer_tags_move_the_picture_and_plain_text_is_refused(expected):
    (ids,), images = ids_of([chat("Put <image>it in <answer></answer>.")], [picture(expected, 0)], "<answer>")
    assert images.shown(ids).endswith("Put it in <answer></answer>.</user[image, 32 codes] ><answer><answer>")
    with pytest.raises(PapoError, match="only in a chat.*as_chat"):
        ids_of(["What is it?"], [picture(expected, 0)])


@pytest.mark.parametrize("size", [(1, 1), (9000, 2), (3, 7000)])
def test_a_picture_of_any_shape_gets_a_grid_within_the_budget(size):
    codes = VQEncoder(OPTIONS, [str(FOLDER)]).codes(Image.new("RGB", size), "cpu")
    assert 16 <= codes.numel() <= 36 and (codes.shape[1] > codes.shape[0]) == (size[0] > size[1])


def test_a_missing_extra_a_wrong_encoder_and_a_wrong_size_are_named(expected, monkeypatch):
    def read(**options):
        ids_of([chat("?")], [picture(expected, 0)], options=ImageOptions(**options))

    with pytest.raises(PapoError, match="has no vqvae/diffusion_pytorch_model"):
        read(image_encoder=str(CHECKPOINTS / "llada"))
    with pytest.raises(PapoError, match="multiple of 32"):
        read(image_resolution=48)
    monkeypatch.setitem(sys.modules, "diffusers", None)
    with pytest.raises(PapoError, match=r"\[lumina\] extra"):
        read()


def test_a_reply_ends_at_its_closing_tag_which_is_kept_only_if_it_was_opened():
    found = generate(favour(load_model(FOLDER), ANSWER_END, 50.0), [[1, 2]], SamplingConfig(max_completion_length=8))
    assert found.completion_ids == [[ANSWER_END]] and found.special.end_of_text == FILL
    transcriber = Transcriber(tokenizer := Checkpoint.open(FOLDER).tokenizer())
    replies = tokenizer(["7</answer>", "so <answer>7</answer>"], add_special_tokens=False).input_ids
    assert transcriber.texts(replies) == ["7", "so <answer>7</answer>"]


def test_a_users_own_tokenizer_gets_the_layout_too_and_the_first_ratio_is_1(expected, tmp_path):

    rows = Dataset.from_list([{"prompt": chat(GIVEN["questions"][0]), "image": picture(expected, 0)}] * 2)
    settings = {"processing_class": AutoTokenizer.from_pretrained(FOLDER), "image_resolution": 96, "beta": 0.1}
    trainer = make_trainer(str(FOLDER), tmp_path, trainer_class=Spy, train_dataset=rows, learning_rate=0.0, **settings)
    trainer.train()
    assert trainer.cycles[0].trajectory.prompt_ids[0].tolist() == expected["image_prompt_0"].tolist()
    assert trainer.eos_token_ids == list(trainer.cycles[0].trajectory.special.stops) == [FILL, 254, ANSWER_END]
    assert_on_policy(trainer._cycle)


@pytest.mark.journey
def test_pictures_go_from_sft_through_rl_to_a_merged_model_that_has_its_encoder(expected, tmp_path):
    picture(expected, 1).save(file := tmp_path / "one.png")
    rows = [{"prompt": f"spots {n}?", "completion": str(n), "image": file.name} for n in range(8)]
    usual = {"dataset_name": write_rows(tmp_path / "rows.jsonl", rows), "use_peft": True, "as_chat": True}
    usual |= {"max_completion_length": 4, "per_device_train_batch_size": 4, "max_steps": 2, "validation_size": 2}
    said = command("sft", **usual, model_name_or_path=FOLDER, image_resolution=64, output_dir=tmp_path / "sft")
    rl = {"reward_funcs": "tests.journeys.commands.varied", "outcome_only_rewards": "[]", "num_generations": 4}
    rl |= {"num_iterations": 1, "model_name_or_path": tmp_path / "sft", "image_resolution": 64}
    said += command("train", **usual, **rl, output_dir=tmp_path / "rl")
    assert warnings_in(said) == []
    assert "reward" in command("eval", model_name_or_path=tmp_path / "rl")
    command("merge", model_name_or_path=tmp_path / "rl", output_dir=tmp_path / "merged")
    assert (tmp_path / "merged/vqvae/config.json").exists()
    replies = {
        command("generate", model_name_or_path=tmp_path / each, prompt="?", image=file) for each in ("rl", "merged")
    }
    assert len(replies) == 1
