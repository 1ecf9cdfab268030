"""The mask, stop and padding ids, read from wherever a checkpoint keeps them."""

import contextlib
from dataclasses import dataclass

from jinja2 import TemplateError
from transformers import AutoTokenizer, GenerationConfig, PreTrainedConfig, PreTrainedModel, PreTrainedTokenizerBase

from trl_papo.errors import PapoError
from trl_papo.models.checkpoints.hub import hub_options, reading
from trl_papo.models.families.family import has_masks

NO_MASK = 2**24 - 1  # marks what is unwritten where a model has no mask token. No model is fed it
_REPLY = "\u2063reply\u2063"


@dataclass(frozen=True)
class SpecialTokens:
    mask: int
    stops: tuple[int, ...]  # end of text first, then end of turn
    pad: int

    @property
    def end_of_text(self) -> int:
        """What fills a canvas after its completion."""
        return self.stops[0] if self.stops else self.pad

    @property
    def end_of_turn(self) -> int:
        """What closes a reply in a chat."""
        return self.stops[-1] if self.stops else self.pad


def load_tokenizer(path: str, **kwargs: object) -> PreTrainedTokenizerBase:
    """A checkpoint's tokenizer, with no hub code and no question on standard input."""
    with reading(path, "tokenizer"):
        tokenizer = AutoTokenizer.from_pretrained(path, trust_remote_code=False, **hub_options(kwargs))
    if len(tokenizer) <= len(tokenizer.all_special_ids):  # transformers makes one up when the files are absent
        raise PapoError(f"{path} has no tokenizer files. Save the tokenizer beside the weights.")
    return tokenizer


def end_of_turn_of(tokenizer: PreTrainedTokenizerBase | None) -> int | None:
    """The first special token after a reply. Not the last: LLaDA's template always goes on to open another turn."""
    if tokenizer is None or not tokenizer.chat_template:
        return None
    messages = [{"role": "user", "content": "question"}, {"role": "assistant", "content": _REPLY}]
    try:
        _, found, after = tokenizer.apply_chat_template(messages, tokenize=False).rpartition(_REPLY)
    except TemplateError:
        return None
    ids = tokenizer(after.lstrip(), add_special_tokens=False)["input_ids"] if found else []
    return ids[0] if ids and ids[0] in tokenizer.get_added_vocab().values() else None


def flat_ids(*values: int | list[int] | None) -> list[int]:
    flat = [item for value in values for item in (value if isinstance(value, list) else [value]) if item is not None]
    return list(dict.fromkeys(flat))


def _tokenizers_mask(config: PreTrainedConfig, tokenizer: PreTrainedTokenizerBase | None) -> int | None:
    """Where no file declares a family's mask token, its config class gives the text to look for."""
    if tokenizer is None or not has_masks(config):
        return None
    text = tokenizer.mask_token or getattr(config, "undeclared_mask", None)
    return tokenizer.get_vocab().get(text) if text else None


def find_special_tokens(
    config: PreTrainedConfig,
    generation: GenerationConfig | None,
    tokenizer: PreTrainedTokenizerBase | None,
    mask_token_id: int | None,
) -> SpecialTokens:
    """Combine what the config, the generation config and the tokenizer say. The last two may be None."""

    def said(name: str) -> list[int]:
        sources = tokenizer, config, config.get_text_config(), generation
        return flat_ids(*(getattr(source, name, None) for source in sources))

    size = config.get_text_config().vocab_size
    masks = flat_ids(mask_token_id, getattr(config, "mask_token_id", None))
    masks = masks or flat_ids(_tokenizers_mask(config, tokenizer), said("mask_token_id"))
    if not has_masks(config):
        if mask_token_id is not None:
            raise PapoError(
                f"mask_token_id={mask_token_id} has no effect: this model fills in no masks. Leave it unset."
            )
        masks = [NO_MASK]
    elif not masks:
        raise PapoError(
            f"{config.name_or_path or 'The model'} has no mask token in its config or its tokenizer, so there is "
            "nothing to fill a canvas with. If it was trained with one, set mask_token_id."
        )
    elif not 0 <= masks[0] < size:
        raise PapoError(f"mask_token_id={masks[0]} is outside the model's vocabulary of {size} tokens.")
    turn_ends = flat_ids(end_of_turn_of(tokenizer)) or said("end_of_turn_token_id")
    ends = flat_ids(getattr(config, "fill_token_id", None), said("eos_token_id") or said("sep_token_id"), turn_ends)
    stops = sorted(ends, key=turn_ends.__contains__)
    if masks[0] in stops:
        raise PapoError(f"mask_token_id={masks[0]} is one of the model's stop tokens; leave it unset.")
    if outside := [token for token in stops if token >= size]:
        raise PapoError(
            f"The stop token {outside[0]} is outside the model's vocabulary of {size} tokens. Call "
            "model.resize_token_embeddings(len(tokenizer)), and save both."
        )
    pad = next(token for token in flat_ids(said("pad_token_id"), stops, 0) if 0 <= token < size)
    return SpecialTokens(masks[0], tuple(stops), pad)


def remember_special_tokens(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase | None = None, **kwargs: object
) -> None:
    """Copy the ids that only the tokenizer knows to the model's configs, so that they are saved with the weights."""
    model._papo_read_tokenizer = True
    if tokenizer is None and model.config.name_or_path:
        with contextlib.suppress(PapoError):  # a folder that we saved has the ids in its configs
            tokenizer = load_tokenizer(model.config.name_or_path, **kwargs)
    if tokenizer is None:
        return
    if hasattr(model.config, "learn_from"):
        model.config.learn_from(tokenizer)
    if (
        getattr(model.config, "mask_token_id", None) is None
        and (mask := _tokenizers_mask(model.config, tokenizer)) is not None
    ):
        model.config.mask_token_id = mask
    end_of_turn = end_of_turn_of(tokenizer)
    if tokenizer.eos_token_id is None and tokenizer.sep_token_id is not None:
        model.config.sep_token_id = tokenizer.sep_token_id
    if (generation := getattr(model, "generation_config", None)) is not None:
        ends = flat_ids(tokenizer.eos_token_id, generation.eos_token_id, end_of_turn)
        generation.eos_token_id = ends or None
        if end_of_turn is not None and flat_ids(getattr(model.config, "eos_token_id", None), ends)[-1] != end_of_turn:
            generation.end_of_turn_token_id = end_of_turn  # it is not the last stop token, so it must be named
        generation._from_model_config = False  # or transformers rebuilds it from the model's config
    if not model.can_generate() and end_of_turn is not None:  # such a model saves no generation config
        model.config.eos_token_id = flat_ids(tokenizer.eos_token_id, model.config.eos_token_id, end_of_turn)


def special_tokens(model: PreTrainedModel, mask_token_id: int | None = None) -> SpecialTokens:
    if not getattr(model, "_papo_read_tokenizer", False):
        remember_special_tokens(model)
    return find_special_tokens(model.config, getattr(model, "generation_config", None), None, mask_token_id)


def token_texts(tokenizer: PreTrainedTokenizerBase, ids: list[int]) -> list[str]:
    """Each token as it reads in the middle of a text. Decoded alone, some lose their space or keep a `##`."""
    anchor = tokenizer("a", add_special_tokens=False).input_ids[-1:]
    start = len(tokenizer.decode(anchor))
    return [text[start:] for text in tokenizer.batch_decode([[*anchor, token] for token in ids])]
