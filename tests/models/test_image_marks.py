"""An `<image>` mark places a picture, and a model that reads only text is never given pictures in silence."""

import pytest
from PIL import Image

from tests.evaluation.support import run
from tests.rows import write_rows
from tests.shared import CHECKPOINTS
from trl_papo.errors import PapoError
from trl_papo.models.checkpoints.loading import Checkpoint
from trl_papo.models.prompts import tokenize_prompts
from trl_papo.models.vision.images import ImagePrompts
from trl_papo.models.vision.reading import ImageOptions

ENCODER = str(CHECKPOINTS / "magvitv2")
PICTURE = Image.new("RGB", (20, 16), "teal")


def chat(*texts):
    return [{"role": ("user", "assistant")[turn % 2], "content": text} for turn, text in enumerate(texts)]


@pytest.fixture(scope="module")
def shown(checkpoints):
    """Gives what MMaDA reads, as text."""
    checkpoint = Checkpoint.open(checkpoints["mmada"])
    family, tokenizer = checkpoint.family, checkpoint.tokenizer()
    images = ImagePrompts(family, tokenizer, ImageOptions(image_encoder=ENCODER))

    def of(prompt, image=PICTURE):
        (text,) = tokenize_prompts([prompt], tokenizer, family, checkpoint.special_tokens(tokenizer, None))
        (ids,) = images.before([{"image": image}], [text])
        assert len(ids) == images.checked_length({"image": image}, text) and min(ids) >= 0
        return images.shown(ids)

    return of


@pytest.fixture(autouse=True)
def beside_a_picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PICTURE.save("a.png")


@pytest.mark.parametrize("marked", ["<image>\nWhat is it?", "<image>What is it?", " <image> \r\nWhat is it?"])
@pytest.mark.parametrize("form", [str, chat, lambda text: [{"role": "system", "content": "Look."}, *chat(text)]])
def test_a_mark_before_the_users_first_word_gives_the_prompt_that_mmada_was_trained_on(shown, form, marked):
    assert shown(form(marked)) == shown(form("What is it?"))


@pytest.mark.parametrize(
    ("prompt", "around"),
    [
        ("Is <image> red?", "Is [image, 16 codes]  red?"),
        (chat("What is it?\n<image>"), "[user]\nWhat is it?\n[image, 16 codes] <|eot_id|>"),
        (chat("Hello", "Hi", "<image>And this?"), "Hi<|eot_id|>[user]\n[image, 16 codes] And this?"),
    ],
)
def test_elsewhere_the_picture_takes_the_marks_place(shown, prompt, around):
    assert around in (text := shown(prompt)) and text.count("[image") == 1


def test_in_a_reply_the_mark_is_only_words(shown):
    assert "Use <image>." in shown(chat("Which SVG tag?", "Use <image>.", "Thanks"), image=None)


@pytest.mark.parametrize(
    ("prompt", "image", "message"),
    [
        ("<image>\nWhat is it?", None, "an <image> mark, and no picture"),
        ("Is <image> red?", None, "an <image> mark, and no picture"),
        ("<image><image>Which?", PICTURE, "2 <image> marks"),
        (chat("<image>What?", "A cat.", "And <image>?"), PICTURE, "2 <image> marks"),
    ],
)
def test_marks_that_do_not_match_the_picture_are_refused(shown, prompt, image, message):
    with pytest.raises(PapoError, match=f"Row 1 of a batch: it has {message}"):
        shown(prompt, image)


@pytest.mark.parametrize("command", ["train", "eval", "sft", "generate"])
def test_each_command_refuses_a_mark_with_no_picture(checkpoints, tmp_path, capsys, command):
    rows = [{"question": "Count <image>", "answer": "So\n#### 1", "image": image} for image in ("a.png", None)]
    data = {"task": "gsm8k", "dataset_name": write_rows(tmp_path / "rows.jsonl", rows), "output_dir": "out"}
    settings = {"prompt": "Count <image>"} if command == "generate" else data
    settings |= {"image_encoder": ENCODER, "max_completion_length": 4}
    assert run(command, model_name_or_path=checkpoints["mmada"], **settings) != 0
    assert "an <image> mark, and no picture" in capsys.readouterr().err


def evaluated(model, folder, capsys, **columns):
    rows = [{"problem": "Find x.", "answer": "3"} | columns, {"problem": "Find y.", "answer": "4"}]
    data = write_rows(folder / "rows.jsonl", rows)
    assert run("eval", model_name_or_path=model, task="math500", dataset_name=data, lengths=4, dry_run=True) == 0
    return capsys.readouterr().err


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(
    "columns",
    [
        {"image": "a.png"},
        {"Images": ["missing.png", "a.png"]},
        {"figure_path": "a.png"},
        {"decoded_image": {"bytes": None, "path": "a.png"}},
        {"messages": [{"role": "user", "content": [{"type": "image", "image": "a.png"}]}]},
    ],
    ids=str,
)
def test_eval_of_a_text_model_counts_the_rows_whose_pictures_it_cannot_see(llada, tmp_path, capsys, columns):
    assert "1 of 2 rows have a picture" in evaluated(llada, tmp_path, capsys, **columns)


@pytest.mark.filterwarnings("default")
def test_a_text_model_is_warned_of_a_mark_and_not_of_empty_picture_columns(llada, tmp_path, capsys):
    assert "warning" not in evaluated(llada, tmp_path, capsys, image="", images=[], image_caption="A square.")
    assert "LLaDA sees no picture" in evaluated(llada, tmp_path, capsys, problem="<image>Find x.")
