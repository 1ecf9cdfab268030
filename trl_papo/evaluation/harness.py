"""Our models as lm-evaluation-harness's model `trl_papo`. Importing this module registers it."""

import hashlib
import os
import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeVar

import torch
from lm_eval.api.instance import Instance
from lm_eval.api.model import TemplateLM
from lm_eval.api.registry import register_model
from lm_eval.models.utils import normalize_gen_kwargs
from lm_eval.utils import get_rolling_token_windows, make_disjoint_window
from tqdm import tqdm

from trl_papo.data.chats import Messages
from trl_papo.errors import PapoError
from trl_papo.evaluation.decoding import Decoded, DecodingConfig, decode
from trl_papo.evaluation.harness_arguments import HarnessOptions, our_settings
from trl_papo.evaluation.likelihood import log_likelihood
from trl_papo.evaluation.options import DeviceOptions
from trl_papo.grading.replies import marked_answer
from trl_papo.handover.describing import memory_of
from trl_papo.models.chat_template import rendered
from trl_papo.models.prompts import encoded, for_tokenizer, known_to_model
from trl_papo.option import Settings, build
from trl_papo.runs.memory import HOW_FED
from trl_papo.sampling import Sampler
from trl_papo.sampling.sampler import check_prompt_length, inference

T = TypeVar("T")


@register_model("trl_papo")
class DiffusionLM(TemplateLM):
    """A model, an adapter or a run, as the harness scores it.

    `model_args` are those of the harness's `hf` model, `mc_samples`, and the settings of `trl-papo generate` for
    loading and decoding. As in `eval` on another task than the run's, the model is fed as it was in training, and the
    wording and the canvas are the task's.
    """

    def __init__(self, pretrained: str | None = None, **model_args: object) -> None:
        super().__init__()
        settings = our_settings({"pretrained": pretrained, **model_args})
        self.options = build(HarnessOptions, settings)
        if int(os.environ.get("WORLD_SIZE", 1)) > 1:
            raise PapoError("lm_eval runs our models in one process; give each GPU some of the tasks.")
        memory = memory_of(settings["model_name_or_path"], settings.get("model_revision"))
        settings = memory.pick(*HOW_FED) | settings
        self.template_kwargs = dict(settings.get("chat_template_kwargs", {}))
        if self.options.enable_thinking is not None:
            self.template_kwargs["enable_thinking"] = bool(self.options.enable_thinking)
        self.had_system_prompt = bool(memory.pick("system_prompt"))
        self.had_plain_text = memory.settings.get("prompt_format") == "text"
        self.decoding, self.fixed_canvas = build(DecodingConfig, settings), "max_completion_length" in settings
        self.batch_size = self.options.first_batch_size
        checkpoint = (loading := build(DeviceOptions, settings)).open()
        self.family, self.tokenizer = checkpoint.family, checkpoint.tokenizer()
        self.special = checkpoint.special_tokens(self.tokenizer, self.decoding.mask_token_id)
        self._check_tokens()
        self._device = torch.device("cpu" if loading.on_cpu else self.options.device or loading.device)
        attention = {name: settings[name] for name in settings.keys() & {"attn_implementation"}}
        self.model = loading.load(checkpoint, self._device, **attention)

    def _check_tokens(self) -> None:
        prefix, end, size = self.options.prefix_token_id, self.options.think_end_token, self.family.vocabulary
        for name, value in {
            "prefix_token_id": prefix,
            "think_end_token": None if isinstance(end, str) else end,
        }.items():
            if value is not None and not (type(value) is int and 0 <= value < size):
                raise PapoError(f"{name}={value!r} is not the id of one of the model's {size} tokens.")
        if self.options.add_bos_token and self.tokenizer.bos_token_id is None:
            warnings.warn("add_bos_token has no effect, since the tokenizer has no bos_token.", stacklevel=1)

    @property
    def eot_token_id(self) -> int:
        return self.special.end_of_text

    @property
    def prefix_token_id(self) -> int:
        known = (self.options.prefix_token_id, self.tokenizer.bos_token_id, self.eot_token_id)
        return next(token for token in known if token is not None)

    @property
    def tokenizer_name(self) -> str:
        """The harness caches rendered prompts under this name, so it tells the template's arguments apart."""
        arguments = hashlib.sha256(repr(self.template_kwargs).encode()).hexdigest()[:8]
        return self.tokenizer.name_or_path.replace("/", "__") + f"-{arguments}" * bool(self.template_kwargs)

    def apply_chat_template(self, chat_history: Messages, add_generation_prompt: bool = True) -> str:
        if self.had_system_prompt and chat_history[0]["role"] != "system":
            self.had_system_prompt = False  # once is enough
            warnings.warn(
                "The model was trained with a system_prompt, and a benchmark keeps its own wording. To put one before "
                "each problem, set --system_instruction.",
                stacklevel=1,
            )
        if isinstance(prompt := for_tokenizer(chat_history, self.tokenizer), str):
            return prompt
        if self.had_plain_text:
            self.had_plain_text = False
            warnings.warn(
                "The model was trained on plain text; for that, leave out --apply_chat_template.", stacklevel=1
            )
        ending = {"add_generation_prompt": add_generation_prompt, "continue_final_message": not add_generation_prompt}
        return rendered(prompt, self.tokenizer, self.template_kwargs | ending)

    @cached_property
    def _openings(self) -> tuple[str, ...]:
        """The harness hands chats back as text. They are known by what the template writes before the first message."""
        user, openings = {"role": "user", "content": "\u2063"}, [self.tokenizer.bos_token]
        for chat in ([user], [user | {"role": "system"}, user]):
            with suppress(PapoError):  # there is no template, or it takes no system message
                openings.append(rendered(chat, self.tokenizer, self.template_kwargs).partition("\u2063")[0])
        return tuple(filter(None, openings))

    def tok_encode(self, string: str, add_special_tokens: bool | None = None, **_: object) -> list[int]:
        plain, first = add_special_tokens, []
        if plain is None:
            plain = self.options.add_bos_token is not False and not string.startswith(self._openings)
            first = [self.tokenizer.bos_token_id] if self.options.add_bos_token else []
        ids = encoded(string, plain, self.tokenizer, self.family, self.special)
        return ids if first in ([None], ids[:1]) else known_to_model([first + ids], self.tokenizer, self.family)[0]

    @property
    def _longest(self) -> int | None:
        return min(filter(None, (self.options.max_length, self.family.max_length)), default=None)

    def _context(self, ids: list[int], canvas: int) -> list[int]:
        """With `max_length` or `truncation`, a context that is too long loses its start, as in the `hf` model."""
        if self._longest and (self.options.max_length or self.options.truncation):
            if (room := self._longest - canvas) < 1:
                raise PapoError(
                    f"max_length={self._longest} leaves no room for a prompt before {canvas} tokens; raise it."
                )
            if len(ids) > room:
                warnings.warn(f"Prompts lose their start, to fit in max_length={self._longest}.", stacklevel=1)
            ids = ids[-room:]
        return ids or [self.prefix_token_id]

    def _fitting(self, work: Callable[[], T]) -> T:
        """With `batch_size=auto`, the batch is halved until the work fits in memory."""
        while True:
            try:
                return work()
            except torch.OutOfMemoryError as error:
                if not self.options.is_auto or self.batch_size == 1:
                    way_out = "lower it, or set it to auto" if self.batch_size > 1 else "set load_in_4bit or max_length"
                    raise PapoError(f"batch_size={self.batch_size} does not fit in memory; {way_out}.") from error
                self.batch_size //= 2

    def _likelihood(self, context: list[int], continuation: list[int]) -> tuple[float, bool]:
        context = self._context(context, len(continuation))
        check_prompt_length(len(context), self.family, len(continuation), "A context")
        policy = Sampler(self.model, replace(self.decoding, temperature=0.0, top_k=0, top_p=1.0)).policy
        estimate = partial(log_likelihood, policy, context, continuation, self.options.mc_samples)
        with inference(self.model):
            return self._fitting(lambda: estimate(self.batch_size, self.decoding.seed))

    def _loglikelihood_tokens(
        self, requests: list[tuple[tuple[str, str], list[int], list[int]]], disable_tqdm: bool = False
    ) -> list[tuple[float, bool]]:
        if self.options.enable_thinking:
            raise PapoError(
                "enable_thinking=True suits only generation tasks: a likelihood task would score its choices where the "
                "model expects a thought. Set it to False for these tasks."
            )
        results = []
        for texts, context, continuation in tqdm(requests, desc="Likelihoods", disable=disable_tqdm):
            results.append(self._likelihood(context, continuation))
            self.cache_hook.add_partial("loglikelihood", texts, results[-1])
        return results

    def loglikelihood_rolling(self, requests: list[Instance], disable_tqdm: bool = False) -> list[float]:
        size, results = min(self.options.max_length or 2048, self.family.max_length or 2048) - 1, []
        for request in tqdm(requests, desc="Likelihoods", disable=disable_tqdm):
            windows = get_rolling_token_windows(self.tok_encode(request.args[0]), self.prefix_token_id, size, 1)
            results.append(sum(self._likelihood(*make_disjoint_window(window))[0] for window in windows))
            self.cache_hook.add_partial("loglikelihood_rolling", request.args, results[-1])
        return results

    def generate_until(self, requests: list[Instance], disable_tqdm: bool = False) -> list[str]:
        alike, results = defaultdict(list), [""] * len(requests)
        for place, request in enumerate(requests):
            alike[repr(request.args[1])].append(place)

        def batch_of(places: list[int]) -> list[str]:
            prompts = [requests[place].args[0] for place in places[: self.batch_size]]
            return self._generate(prompts, requests[places[0]].args[1], places[0])

        with tqdm(total=len(requests), desc="Generating", disable=disable_tqdm) as progress:
            for places in alike.values():
                while places:
                    for text in self._fitting(partial(batch_of, places)):
                        results[place := places.pop(0)] = text
                        self.cache_hook.add_partial("generate_until", requests[place].args, text)
                        progress.update()
        return results

    def _generate(self, prompts: list[str], task_settings: Settings, number: int) -> list[str]:
        """The canvas is filled, and what follows any thought is cut at the task's first stop text."""
        asked = normalize_gen_kwargs(task_settings, self.decoding.max_completion_length)
        changes = {
            name: asked[name] for name in ("temperature", "top_k", "top_p") if asked["do_sample"] and name in asked
        }
        changes |= {} if self.fixed_canvas else {"max_completion_length": asked["max_gen_toks"]}
        config = replace(self.decoding, seed=self.decoding.seed * 1_000_003 + number, **changes)
        ids = [self._context(self.tok_encode(prompt), config.max_completion_length) for prompt in prompts]
        decoded = decode(self.model, self.tokenizer, self.family, ids, config, marked_answer)
        texts = list(map(self._after_thought, decoded))
        for stop in filter(None, asked["until"]):
            texts = [text.partition(stop)[0] for text in texts]
        return texts

    def _after_thought(self, decoded: Decoded) -> str:
        end = self.options.think_end_token
        if (end := "</think>" if end is None and self.template_kwargs.get("enable_thinking") else end) in (None, ""):
            return decoded.completion
        # The completion's text has no special tokens, and the thought may end with one.
        token = self.tokenizer.get_added_vocab().get(end) if isinstance(end, str) else end
        if token in (ids := decoded.completion_ids):
            reply = [each for each in ids[len(ids) - ids[::-1].index(token) :] if each not in self.special.stops]
            return self.tokenizer.decode(reply, skip_special_tokens=True).lstrip()
        return (decoded.completion.rpartition(end)[2] if isinstance(end, str) else decoded.completion).lstrip()
