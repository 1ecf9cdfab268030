"""Questions about pictures, from a file's cell to a trained MMaDA."""

import io
import json
import random
from pathlib import Path
from types import SimpleNamespace

import numpy
import pytest
import torch
from datasets import Dataset
from PIL import Image
from safetensors.torch import load_file, save_file
from transformers.models.chameleon.modeling_chameleon import ChameleonVQVAEEncoder

from tests.evaluation.support import run
from tests.rows import write_rows
from tests.shared import CHECKPOINTS
from tests.spy import Spy
from tests.tiny import END_OF_TEXT, MASK, UNKNOWN, VOCABULARY, favour, make_trainer, write_checkpoint
from trl_papo import SamplingConfig, generate, load_model
from trl_papo.data.pictures import open_picture, squared
from trl_papo.errors import PapoError
from trl_papo.models import family_of, load_tokenizer
from trl_papo.models.families.mmada import MMaDAConfig, MMadaModelLM
from trl_papo.models.vision.images import ImagePrompts
from trl_papo.models.vision.magvit import Magvit
from trl_papo.models.vision.reading import ImageOptions
from trl_papo.runs import storage
from trl_papo.tasks import TaskOptions, prompt_rows

COLOURS = {"r": (220, 30, 30), "b": (30, 30, 220)}
ASKED = [{"role": "user", "content": [{"type": "image"}, {"type": "text", "text": "colour"}]}]


@pytest.fixture(scope="module")
def encoder(tmp_path_factory):
    """Random, and it makes 4 codes of 6 bits."""
    torch.manual_seed(0)
    sizes = {"base_channels": 32, "channel_multiplier": [2, 2], "num_res_blocks": 1, "latent_channels": 6}
    rest = {"in_channels": 3, "double_latent": False, "dropout": 0.0, "attn_type": "vanilla", "attn_resolutions": None}
    model = ChameleonVQVAEEncoder(SimpleNamespace(**sizes, **rest, resolution=4))
    model.quant_conv = torch.nn.Conv2d(6, 6, 1)
    torch.nn.init.zeros_(model.quant_conv.bias)
    folder = tmp_path_factory.mktemp("encoder")
    save_file({f"encoder.{name}": weight for name, weight in model.state_dict().items()}, folder / "model.safetensors")
    (folder / "config.json").write_text('{"resolution": 4}')
    return str(folder)


def picture(colour, seed):
    noise = numpy.random.default_rng(seed).integers(-30, 30, (6, 6, 3))
    return Image.fromarray((noise + COLOURS[colour]).astype("uint8"))


def says_the_colour(completions, colour, **_):
    texts = [each if isinstance(each, str) else each[0]["content"] for each in completions]
    return [text.count(right) / 2 for text, right in zip(texts, colour, strict=True)]


def write_pictures(folder, count):
    (folder / "pictures").mkdir(parents=True)
    rows = [
        {"prompt": "colour", "image": f"pictures/{n}.png", "colour": random.Random(n).choice("rb")}
        for n in range(count)
    ]
    for number, row in enumerate(rows):
        picture(row["colour"], number).save(folder / row["image"])
    return write_rows(folder / "rows.jsonl", rows)


def test_codes_prompts_and_completions_equal_the_makers():
    folder, coder = CHECKPOINTS / "mmada", CHECKPOINTS / "magvitv2"
    model, expected, coded = load_model(folder), *(load_file(each / "expected.safetensors") for each in (folder, coder))
    assert [Magvit(str(coder)).codes(pixels) for pixels in coded["pixel_values"]] == coded["codes"].tolist()
    images = ImagePrompts(family_of(model.config), load_tokenizer(str(folder)), ImageOptions(image_encoder=str(coder)))
    prompts, wanted = ([expected[f"image_{kind}_{i}"].tolist() for i in range(3)] for kind in ("prompt", "completion"))
    rows = [{"image": Image.fromarray(each.numpy())} for each in coded["images"]]
    assert images.before(rows, [prompt[19:] for prompt in prompts]) == prompts
    config = SamplingConfig(max_completion_length=32, block_length=8, diffusion_steps=16)
    assert generate(model, prompts, config).completion_ids == wanted
    assert [generate(model, [prompt], config).completion_ids[0] for prompt in prompts] == wanted


def test_a_reply_holds_no_image_token_however_likely_one_is(checkpoints):
    model = load_model(checkpoints["mmada"])
    favour(model, model.config.llm_vocab_size + 3, 30.0)
    trajectory = generate(model, [[1, 2]] * 9, SamplingConfig(max_completion_length=8, temperature=1.0))
    assert max(trajectory.tokens.max(), trajectory.predictions.max()) < model.config.llm_vocab_size


def write_small_mmada(folder):
    """With so few tokens, RL meets both colours before it settles on one. Its markers are the unknown token."""
    write_checkpoint("llada", folder)
    ids = {"eos_token_id": END_OF_TEXT, "pad_token_id": END_OF_TEXT, "mask_token_id": MASK}
    ids |= dict.fromkeys(("understand_token_id", "image_start_token_id", "image_end_token_id"), UNKNOWN)
    sizes = {"vocab_size": VOCABULARY + 64, "llm_vocab_size": VOCABULARY, "codebook_size": 64}
    shape = {"d_model": 32, "n_layers": 2, "n_heads": 4, "mlp_hidden_size": 48, "init_std": 0.2}
    torch.manual_seed(0)
    MMadaModelLM(MMaDAConfig(**ids, **sizes, **shape)).save_pretrained(folder)


def test_a_model_learns_what_only_the_image_can_tell(encoder, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_small_mmada("start")
    data, seen, codes = write_pictures(tmp_path / "data", 64), [], Magvit.codes
    monkeypatch.setattr(Magvit, "codes", lambda *args: seen.append(1) or codes(*args))
    settings = {"dataset_name": data, "reward_funcs": f"{__name__}.says_the_colour", "image_encoder": encoder}
    settings |= {"max_completion_length": 2, "diffusion_steps": 2, "num_generations": 16, "validation_size": 24}
    settings |= {"per_device_train_batch_size": 128, "max_steps": 60, "learning_rate": 3e-3, "as_chat": False}
    assert run("train", model_name_or_path="start", output_dir="run", activation_checkpointing=False, **settings) == 0
    assert len(seen) == 40  # once for each training image, in 12 epochs of 16 rollouts

    assert run("eval", model_name_or_path="run") == 0
    (result,) = json.loads(Path("run/eval/rewards/results.json").read_text())["results"]
    held = [json.loads(line) for line in next(Path("run/eval/rewards").glob("*.jsonl")).read_text().splitlines()]
    blind = max(sum(row["colour"] == colour for row in held) for colour in COLOURS) / 24
    assert result["n"] == 24 and result["reward"]["low"] > blind
    for colour in COLOURS:
        picture(colour, 999).save("new.png")
        capsys.readouterr()
        flags = {"prompt": "colour", "image": "new.png", "max_completion_length": 2}
        assert run("generate", model_name_or_path="run", **flags) == 0 and capsys.readouterr().out == colour * 2 + "\n"
    sample = Path("run/records/sample-0.json.gz")
    assert storage.parse_object(sample.read_bytes(), sample)["groups"][0]["image"].startswith("/9j/")  # a JPEG


def test_trls_layouts_give_the_same_prompts(checkpoints, encoder, tmp_path):
    image = picture("r", 0)
    image.save(file := tmp_path / "a.png")
    inside = [{"role": "user", "content": [{"type": "image", "image": str(file)}, {"type": "text", "text": "colour"}]}]
    layouts = [{"prompt": ASKED, "image": image}, {"prompt": ASKED, "images": [image]}, {"prompt": inside}]
    layouts.append({"prompt": [{"role": "user", "content": "colour"}], "image": file.read_bytes()})
    fed = set()
    for row in layouts:
        data = {"train_dataset": Dataset.from_list([row]), "image_encoder": encoder, "max_completion_length": 4}
        trainer = make_trainer(checkpoints["mmada"], tmp_path / "run", trainer_class=Spy, max_steps=1, **data)
        trainer.train()
        fed.add(trainer._images.shown(ids := trainer.cycles[0].trajectory.prompt_ids[0].tolist()) + str(ids))
    assert len(fed) == 1 and fed.pop().startswith("[image, 4 codes] <|startoftext|>[user]\ncolour<|eot_id|>")


def test_a_files_images_are_found_beside_it_in_any_layout(tmp_path):
    Dataset.from_list([{"prompt": "a", "image": picture("r", 0)}]).to_parquet(tmp_path / "rows.parquet")
    (row,) = prompt_rows(TaskOptions(dataset_name=str(tmp_path / "rows.parquet")), "test")
    assert open_picture(row["image"]).tobytes() == picture("r", 0).tobytes()
    inside = [{"role": "user", "content": [{"type": "image", "path": "in/a.png"}, {"type": "text", "text": "a"}]}]
    (tmp_path / "rows.csv").write_text("Prompt,Photo\na, in\\a.png\n")
    for name, columns in (
        (write_rows(tmp_path / "a.jsonl", [{"messages": inside}]), None),
        (tmp_path / "rows.csv", ["Photo=image"]),
    ):
        (row,) = prompt_rows(TaskOptions(dataset_name=str(name), dataset_columns=columns), "test")
        assert row["image"] == str(tmp_path / "in" / "a.png")


@pytest.mark.parametrize("command", ["sft", "train"])
def test_a_task_and_sft_are_given_the_images_too(checkpoints, encoder, tmp_path, monkeypatch, command):
    picture("r", 0).save(tmp_path / "a.png")
    rows = [{"question": "how many", "answer": "so\n#### 1", "image": "a.png"}]
    seen, codes = [], Magvit.codes
    monkeypatch.setattr(Magvit, "codes", lambda *args: seen.append(1) or codes(*args))
    settings = {"task": "gsm8k", "dataset_name": write_rows(tmp_path / "a.jsonl", rows), "max_steps": 1}
    settings |= {"image_encoder": encoder, "max_completion_length": 4, "output_dir": tmp_path / "run"}
    assert run(command, model_name_or_path=checkpoints["mmada"], **settings) == 0 and seen == [1]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("none.png", "none.png does not exist"),
        ("torn.png", "torn.png is broken"),
        ("huge.png", "more than 64,000,000 pixels"),
        ("https://example.org/a.png", "is an address"),
        (None, "a place for an image, and the row has none"),
    ],
)
def test_a_bad_image_is_refused_with_its_row(checkpoints, encoder, tmp_path, monkeypatch, cell, message):
    monkeypatch.chdir(tmp_path)
    picture("r", 0).save("good.png")
    Path("torn.png").write_bytes(Path("good.png").read_bytes()[:-40])
    Image.new("1", (9000, 9000)).save("huge.png")
    data = Dataset.from_list([{"prompt": ASKED, "image": each} for each in ("good.png", cell)])
    with pytest.raises(PapoError, match=f"Row 2 of train_dataset: .*{message}"):
        make_trainer(checkpoints["mmada"], "run", train_dataset=data, image_encoder=encoder)
    with pytest.raises(PapoError, match="Row 1 of train_dataset: it has images, and LLaDA reads only text"):
        make_trainer(checkpoints["llada"], "run", train_dataset=data)


def test_an_image_is_read_as_people_see_it():
    def saved(image, **options):
        image.save(content := io.BytesIO(), "PNG", **options)
        return open_picture(content.getvalue())

    upright, turned = picture("r", 0).crop((0, 0, 6, 3)), Image.Exif()
    turned[0x0112] = 6
    assert saved(upright.rotate(90, expand=True), exif=turned).tobytes() == upright.tobytes()
    assert saved(Image.new("RGBA", (1, 1), (0, 0, 0, 0))).getpixel((0, 0)) == (255, 255, 255)
    assert saved(Image.new("P", (1, 1)), transparency=0).getpixel((0, 0)) == (255, 255, 255)
    assert saved(Image.new("L", (1, 1), 99)).getpixel((0, 0)) == (99, 99, 99)
    assert saved(Image.new("I;16", (1, 1), 99 * 257)).getpixel((0, 0)) == (99, 99, 99)


def test_to_crop_is_to_resize_and_take_the_centre():
    wide = Image.fromarray(numpy.random.default_rng(0).integers(0, 255, (30, 77, 3)).astype("uint8"))
    wanted = wide.resize((41, 16), Image.Resampling.BICUBIC).crop((12, 0, 28, 16))
    assert numpy.abs(numpy.int16(squared(wide, 16, "crop")) - numpy.int16(wanted)).max() <= 1
    assert squared(wide, 16, "squash").tobytes() == wide.resize((16, 16), Image.Resampling.BICUBIC).tobytes()
