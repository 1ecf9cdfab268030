"""A tiny random model in LLaDA's layout, with a tokenizer of a few dozen words."""

from collections.abc import Sequence
from pathlib import Path

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from trl_papo.models.families.llada import LLaDAConfig, LLaDAModelLM

_SPECIAL = ("<|unknown|>", "<|endoftext|>", "<|mdm_mask|>")


def write_model(
    folder: Path,
    words: Sequence[str],
    seed: int,
    width: int = 64,
    layers: int = 3,
    length: int = 64,
    spaced: bool = False,
) -> int:
    """Save a checkpoint whose tokens are `words`, matched longest first. Returns its number of parameters.

    With `spaced`, decoded text has a space between its tokens.
    """
    unknown, end, mask = _SPECIAL
    vocabulary = {word: index for index, word in enumerate([*words, *_SPECIAL])}
    core = Tokenizer(
        models.WordPiece(vocabulary, unk_token=unknown, continuing_subword_prefix="", max_input_chars_per_word=4096)
    )
    core.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    if not spaced:
        core.decoder = decoders.Fuse()
    named = {"unk_token": unknown, "eos_token": end, "pad_token": end, "mask_token": mask}
    PreTrainedTokenizerFast(tokenizer_object=core, **named).save_pretrained(folder)

    config = LLaDAConfig(
        d_model=width,
        n_layers=layers,
        n_heads=4,
        mlp_hidden_size=3 * width,
        vocab_size=len(vocabulary),
        max_sequence_length=length,
        rope_theta=100.0,  # positions matter in so short a sequence
        init_std=0.05,
        mask_token_id=vocabulary[mask],
        eos_token_id=vocabulary[end],
        pad_token_id=vocabulary[end],
    )
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        model = LLaDAModelLM(config)
    model.save_pretrained(folder)
    return model.num_parameters()
