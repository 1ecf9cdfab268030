"""TRL's callbacks that log completions call `model.generate`, which decodes left to right. Here they denoise."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from transformers import GenerationConfig, PreTrainedTokenizerBase, TrainerCallback
from trl import LogCompletionsCallback, WeaveCallback, maybe_apply_chat_template

from trl_papo.bridge.rebinding import rebound
from trl_papo.data.record import Row
from trl_papo.models import Family
from trl_papo.sampling import SamplingConfig
from trl_papo.training.prompts import undecoded

Completer = Callable[[list[Row], GenerationConfig | None], list[str]]

_GENERATING_EVENTS = {LogCompletionsCallback: "on_step_end", WeaveCallback: "on_evaluate"}


def let_denoise(callback: object, complete: Completer) -> None:
    """Make `callback` get its completions from `complete`, if it is one of these callbacks or a subclass of one."""
    for base, event in _GENERATING_EVENTS.items():
        if isinstance(callback, base):
            method = rebound(getattr(base, event), _generate_completions=partial(_completions, callback, complete))
            denoising = type(base.__name__, (base,), {event: method})
            if (own := getattr(callback, "_own_class", type(callback))) is not base:
                denoising = type(own.__name__, (own, denoising), {})  # so that a subclass's `super()` reaches it
            callback.__class__, callback._own_class = denoising, own


def _completions(
    callback: TrainerCallback,
    complete: Completer,
    prompts: list[str],
    tokenizer: PreTrainedTokenizerBase,
    generation_config: GenerationConfig | None,
    **_: object,
) -> list[str]:
    """The callback hands over rendered prompts. Their rows are found again, to be fed as rollouts feed them."""
    rows = iter(undecoded(callback.eval_dataset))

    def row_of(text: str) -> Row:
        found = (
            row for row in rows if maybe_apply_chat_template({"prompt": row["prompt"]}, tokenizer)["prompt"] == text
        )
        return next(found, {"prompt": text})

    return complete(list(map(row_of, prompts)), generation_config)


def sampling_for(asked: GenerationConfig | None, rollouts: SamplingConfig, family: Family) -> SamplingConfig:
    """Return the rollouts' settings, with the length and the randomness of a callback's own config, if it has one."""
    rollouts = SamplingConfig.shared_with(rollouts)  # each prompt gets one reply, so nothing branches
    if asked is None:
        return rollouts
    temperature = (asked.temperature or 1.0) if asked.do_sample else 0.0
    config = replace(rollouts, temperature=temperature, top_k=asked.top_k or 0, top_p=asked.top_p or 1.0)
    if (length := asked.max_new_tokens) in (None, config.max_completion_length):
        return config
    block = config.block_length if family.block_causal or not config.block_length else min(config.block_length, length)
    return replace(config, max_completion_length=length, block_length=block, diffusion_steps=None)
