"""The arguments of the harness's own `hf` model, as ours takes them."""

import inspect
import shutil

import pytest
import torch
from tokenizers import processors

pytest.importorskip("lm_eval")

from lm_eval.api.instance import Instance
from lm_eval.models.huggingface import HFLM

from tests.evaluation.support import forbid_loading, write_adapter
from tests.tiny import END_OF_TEXT, UNKNOWN
from trl_papo.errors import PapoError
from trl_papo.evaluation import harness
from trl_papo.evaluation.decoding import Decoded
from trl_papo.evaluation.harness import DiffusionLM
from trl_papo.evaluation.harness_arguments import REFUSED, TAKEN
from trl_papo.models import load_tokenizer
from trl_papo.models.prompts import tokenize_prompts
from trl_papo.runs.notes import Notes

CHAT = [{"role": "user", "content": "hello"}]
DEFAULTS = {
    name: each.default
    for name, each in inspect.signature(HFLM.__init__).parameters.items()
    if name not in ("self", "kwargs")
}


def asking(*prompts, until=()):
    return [Instance("generate_until", {}, (each, {"until": list(until), "max_gen_toks": 4}), 0) for each in prompts]


@pytest.fixture
def fed(monkeypatch):
    """Keeps each batch of prompts that is decoded."""
    batches, decode = [], harness.decode
    monkeypatch.setattr(harness, "decode", lambda *args: batches.append(args[3]) or decode(*args))
    return batches


def test_every_argument_of_the_hf_model_is_either_taken_or_refused():
    assert [name for name in DEFAULTS if (name in TAKEN) == (name in REFUSED)] == []


def test_the_hf_models_defaults_and_usual_arguments_change_no_answer(llada):
    usual = {"pretrained": llada, "tokenizer": llada, "trust_remote_code": True, "batch_size": "auto:4"}
    given = DiffusionLM(**DEFAULTS | usual | {"dtype": torch.float32, "use_cpu": True})
    assert given.generate_until(asking("a", "bc")) == DiffusionLM(llada, use_cpu=True).generate_until(asking("a", "bc"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(({name: "other"}, f"{name}='other', which is not supported: .") for name in REFUSED),
        ({"add_bos": True}, "add_bos_token"),
        ({"batch_size": "automatic"}, "whole number, at least 1, or auto"),
        ({"max_length": 0}, "max_length=0"),
        ({"enable_thinking": "no"}, "true or false"),
        ({"think_end_token": "9999"}, "think_end_token=9999 is not the id"),
        ({"prefix_token_id": -1}, "prefix_token_id=-1 is not the id"),
        ({"dtype": "int3"}, "dtype"),
        ({"chat_template_args": "a"}, "must be a mapping"),
        ({"revision": "a", "model_revision": "b"}, "revision and model_revision"),
        ({"pretrained": torch.nn.Identity()}, "folder or hub id"),
    ],
)
def test_an_argument_that_cannot_apply_is_refused_by_name(llada, monkeypatch, arguments, message):
    forbid_loading(monkeypatch)
    with pytest.raises(PapoError, match=message):
        DiffusionLM(**{"pretrained": llada} | arguments)


def test_peft_names_an_adapter_of_the_model(llada, checkpoints):
    adapter = write_adapter(llada, "adapter")
    assert DiffusionLM(llada, peft=adapter).model.peft_config["default"].r == 4
    with pytest.raises(PapoError, match="was trained on"):
        DiffusionLM(checkpoints["dream"], peft=adapter)


@pytest.mark.parametrize(
    ("arguments", "thinks"),
    [({}, False), ({"enable_thinking": True}, True), ({"chat_template_args": {"enable_thinking": True}}, True)],
)
def test_thinking_is_as_the_model_was_trained_unless_an_argument_says_otherwise(
    checkpoints, tmp_path, arguments, thinks
):
    Notes({"chat_template_kwargs": {"enable_thinking": False}}).write(
        folder := shutil.copytree(checkpoints["a2d_mdlm"], tmp_path / "mdlm")
    )
    model = DiffusionLM(str(folder), **arguments)
    assert model.apply_chat_template(CHAT).endswith("</think>\n\n") != thinks
    assert (model.tokenizer_name != DiffusionLM(str(folder)).tokenizer_name) == thinks


def test_a_likelihood_task_refuses_enable_thinking(llada):
    with pytest.raises(PapoError, match="only generation tasks"):
        DiffusionLM(llada, enable_thinking=True).loglikelihood([Instance("loglikelihood", {}, ("a", "b"), 0)])


@pytest.mark.parametrize(
    ("arguments", "written", "reply"),
    [
        ({}, "a\nb</think> 4\nc", "a"),
        ({"enable_thinking": True}, "a\nb</think> 4\nc", "4"),
        ({"think_end_token": "</think>"}, "a</think>b</think> 4", "4"),
        ({"think_end_token": "</think>"}, "never closed", "never closed"),
        ({"think_end_token": "<unk>"}, "a\nb<unk> 4", "4"),
        ({"think_end_token": str(UNKNOWN)}, "a\nb<unk> 4", "4"),
    ],
)
def test_the_reply_is_what_follows_the_thought_up_to_a_stop_text(llada, monkeypatch, arguments, written, reply):
    model = DiffusionLM(llada, **arguments)
    ids = [*model.tokenizer(written).input_ids, END_OF_TEXT]
    decoded = Decoded(model.tokenizer.decode(ids, skip_special_tokens=True), len(ids), 1, ids, None)
    monkeypatch.setattr(harness, "decode", lambda *_: [decoded])
    assert model.generate_until(asking("q", until="\n")) == [reply]


@pytest.mark.parametrize("adds_it", [False, True], ids=["a tokenizer that adds none", "one that adds it"])
@pytest.mark.parametrize("add_bos_token", [None, False, True])
def test_the_first_token_is_as_in_training_unless_add_bos_token_is_set(llada, tmp_path, adds_it, add_bos_token):
    tokenizer = load_tokenizer(folder := str(shutil.copytree(llada, tmp_path / "model")))
    tokenizer.bos_token = "<unk>"
    tokenizer.save_pretrained(folder)
    model = DiffusionLM(folder, add_bos_token=add_bos_token)
    if adds_it:
        adding = processors.TemplateProcessing(single="<unk> $A", special_tokens=[("<unk>", UNKNOWN)])
        model.tokenizer.backend_tokenizer.post_processor = adding
    assert model.tok_encode("12") == [UNKNOWN] * (adds_it if add_bos_token is None else add_bos_token) + [1, 2]
    assert model.tok_encode("<unk>12") == [UNKNOWN, 1, 2] and model.tok_encode("12", add_special_tokens=False) == [1, 2]
    (trained,) = tokenize_prompts([CHAT], model.tokenizer, model.family, model.special)
    assert model.tok_encode(model.apply_chat_template(CHAT)) == [UNKNOWN] * bool(add_bos_token) + trained


def test_max_length_drops_the_start_of_a_long_prompt_and_says_so(llada, fed):
    with pytest.warns(UserWarning, match="lose their start"):
        DiffusionLM(llada, max_length=7, batch_size=2).generate_until(asking("12345", "6"))
    assert fed == [[[3, 4, 5], [6]]]
    with pytest.raises(PapoError, match="max_length=4 leaves no room"):
        DiffusionLM(llada, max_length=4).generate_until(asking("1"))


def test_an_automatic_batch_is_halved_until_it_fits(llada, fed, monkeypatch):
    requests, decode = asking(*"12345"), harness.decode
    wanted = DiffusionLM(llada).generate_until(requests)

    def cramped(*args):
        if len(args[3]) > 2:
            raise torch.OutOfMemoryError
        return decode(*args)

    fed.clear()
    monkeypatch.setattr(harness, "decode", cramped)
    assert DiffusionLM(llada, batch_size="auto", max_batch_size=8).generate_until(requests) == wanted
    assert list(map(len, fed)) == [2, 2, 1]
    with pytest.raises(PapoError, match="batch_size=4 does not fit"):
        DiffusionLM(llada, batch_size=4).generate_until(requests)
