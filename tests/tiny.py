"""Tiny random checkpoints of each family, and a trainer on them. The releases' seeded losses rest on these weights."""

import shutil
import string
from pathlib import Path

import torch
from datasets import Dataset
from tokenizers import Tokenizer, decoders, models
from transformers import (
    BertConfig,
    BertForMaskedLM,
    LlamaConfig,
    LlamaForCausalLM,
    ModernBertConfig,
    ModernBertForMaskedLM,
    PreTrainedTokenizerFast,
)

from tests.shared import CHECKPOINTS
from trl_papo import PAPOConfig, PAPOTrainer
from trl_papo.algorithms import ALGORITHMS
from trl_papo.models import special_tokens
from trl_papo.models.checkpoints.conversion import convert
from trl_papo.models.families.dream import DreamConfig, DreamModel
from trl_papo.models.families.llada import LLaDAConfig, LLaDAModelLM
from trl_papo.models.families.sdar import SDARConfig, SDARForCausalLM

FAMILIES = ("llada", "sdar", "dream", "converted", "bert")  # each computes in a way of its own, and takes every test
_FOLDERS = {  # in tests/checkpoints
    "llada2": "llada2-moe",
    "llada_moe": "llada-moe",
    "sdar_moe": "sdar-moe",
    "a2d_mdlm": "a2d-qwen3-mdlm",
    "a2d_bd3lm": "a2d-qwen3-bd3lm",
    "mmada": "mmada",
    "nemotron": "nemotron",
}
FURTHER = tuple(_FOLDERS)  # these have tokenizers of their own, so the special ids below do not hold for them
CHARACTERS = string.digits + string.ascii_lowercase + " \n+-*/<>"
UNKNOWN, END_OF_TURN, END_OF_TEXT, MASK = range(len(CHARACTERS), len(CHARACTERS) + 4)
VOCABULARY = MASK + 1
STOPS = (END_OF_TEXT, END_OF_TURN)
PROMPTS = [[5, 9, 2, 11, 30], [7, 1], [3, 3, 8, 20, 21, 22, 23, 4], [7, 1], [12, 13, 14]]
TEMPLATE = "{% for m in messages %}{{ m.role }}\n{{ m.content }}<eot>{% endfor %}{{ 'assistant\\n' }}"
_UNUSED_IDS = ("bos_token_id", "cls_token_id", "sep_token_id")
_IDS = {"vocab_size": VOCABULARY, "eos_token_id": END_OF_TEXT, "pad_token_id": END_OF_TEXT}
_SIZES = {"hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 2, "num_attention_heads": 4}
_SIZES |= {"initializer_range": 0.2, "max_position_embeddings": 4096}


def write_causal(folder):
    """Into a folder that has a tokenizer."""
    config = LlamaConfig(**_SIZES, **_IDS, num_key_value_heads=2, bos_token_id=None, tie_word_embeddings=True)
    LlamaForCausalLM(config).save_pretrained(folder)
    return str(folder)


def write_checkpoint(family, folder):
    """Each family keeps its quirk: LLaDA names its mask token only in the config, and SDAR only in the tokenizer."""
    if family in FURTHER:  # Tiny-A2D names its form only in its folder, so keep the family in that name
        return Path(shutil.copytree(CHECKPOINTS / _FOLDERS[family], folder, dirs_exist_ok=True))
    core = Tokenizer(models.BPE({c: i for i, c in enumerate([*CHARACTERS, "<unk>"])}, [], unk_token="<unk>"))
    core.decoder = decoders.Fuse()
    core.add_special_tokens(["<unk>", "<eot>", "<end>", "<mask>"])
    named = {"eos_token": "<end>", "pad_token": "<end>", **({} if family == "llada" else {"mask_token": "<mask>"})}
    PreTrainedTokenizerFast(tokenizer_object=core, chat_template=TEMPLATE, **named).save_pretrained(folder)

    torch.manual_seed(0)
    ids, sizes = _IDS, _SIZES
    if family == "llada":
        shape = {"d_model": 32, "n_layers": 2, "n_heads": 4, "mlp_hidden_size": 48, "init_std": 0.2}
        model = LLaDAModelLM(LLaDAConfig(**shape, **ids, mask_token_id=MASK))
    elif family == "sdar":
        model = SDARForCausalLM(SDARConfig(**sizes, **ids, num_key_value_heads=2, head_dim=16))
    elif family == "dream":
        model = DreamModel(DreamConfig(**sizes, **ids, num_key_value_heads=2, mask_token_id=MASK))
    elif family == "converted":
        model = convert(write_causal(folder), block_length=4).model
    elif family == "modernbert":
        model = ModernBertForMaskedLM(ModernBertConfig(**sizes, **ids, **dict.fromkeys(_UNUSED_IDS)))
    else:
        model = BertForMaskedLM(BertConfig(**sizes, **ids))
    model.save_pretrained(folder)
    return Path(folder)


def end_of_turn(model):
    return special_tokens(model).stops[-1]


def sharpness(model):
    """What to multiply a bias by, so that it weighs as much against the further families' larger logits."""
    return 1.0 if model.config.vocab_size == VOCABULARY else 3.0


def favour(model, token, amount):
    """Add to one token's logit everywhere, for example to make completions stop early."""
    head = model.get_output_embeddings()
    plain, bias = head.forward, torch.zeros(head.out_features).index_fill(0, torch.tensor(token), amount)
    head.forward = lambda hidden: plain(hidden) + bias
    return model


def digits(completions, **_):
    """The share of a completion's characters that are digits."""
    texts = [c if isinstance(c, str) else c[0]["content"] for c in completions]
    return [sum(map(str.isdigit, text)) / max(1, len(text)) for text in texts]


def prompts(count=8):
    return Dataset.from_dict({"prompt": ["say " + "x" * (i % 5) + str(i) for i in range(count)], "row": range(count)})


DEFAULTS = {
    "per_device_train_batch_size": 4,
    "num_generations": 4,
    "num_iterations": 2,
    "max_completion_length": 12,
    "block_length": 4,
    "max_steps": 2,
    "learning_rate": 1e-2,
    "logging_steps": 1,
    "save_strategy": "no",
    "disable_tqdm": True,
    "activation_checkpointing": False,
}


def make_trainer(model, output_dir, rewards=digits, trainer_class=PAPOTrainer, **settings):
    names = ("train_dataset", "eval_dataset", "peft_config", "callbacks", "processing_class", "quantization_config")
    arguments = {"train_dataset": prompts(), **{name: settings.pop(name) for name in names if name in settings}}
    return trainer_class(model, rewards, PAPOConfig(str(output_dir), **{**DEFAULTS, **settings}), **arguments)


def logged(trainer, key):
    return [line[key] for line in trainer.state.log_history if key in line]


def trained_weights(model):
    return {name: weight.detach().clone() for name, weight in model.named_parameters() if weight.requires_grad}


def largest_difference(first, second):
    assert first.keys() == second.keys()
    return max(float((first[name] - second[name]).abs().max()) for name in first)


def kl_for(algorithm, beta):
    """`beta`, or 0 for a method that has no KL term."""
    return beta if ALGORITHMS[algorithm].kl_to else 0.0
