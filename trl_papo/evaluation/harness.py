"""Our models as lm-evaluation-harness's model `trl_papo`. Importing this module registers it."""

import os
import warnings
from collections import defaultdict
from dataclasses import fields, replace

import torch
from lm_eval.api.instance import Instance
from lm_eval.api.model import TemplateLM
from lm_eval.api.registry import register_model
from lm_eval.models.utils import normalize_gen_kwargs
from lm_eval.utils import get_rolling_token_windows, make_disjoint_window
from tqdm import tqdm

from trl_papo.errors import PapoError, did_you_mean
from trl_papo.evaluation.decoding import DecodingConfig, decode
from trl_papo.evaluation.likelihood import log_likelihood
from trl_papo.evaluation.options import DeviceOptions
from trl_papo.grading.replies import marked_answer
from trl_papo.handover.describing import memory_of
from trl_papo.models.prompts import known_to_model
from trl_papo.option import Settings, build
from trl_papo.runs.memory import HOW_FED
from trl_papo.sampling import Sampler
from trl_papo.sampling.sampler import check_prompt_length, inference


@register_model("trl_papo")
class DiffusionLM(TemplateLM):
    """A model, an adapter or a run, as the harness scores it.

    `settings` are those of `trl-papo generate` for loading and decoding, and `chat_template_kwargs`. As in `eval` on
    another task than the run's, the model is fed as it was in training, and the wording and the canvas are the task's.
    """

    def __init__(
        self,
        pretrained: str | None = None,
        mc_samples: int = 128,
        batch_size: int | str = 1,
        max_batch_size: int | None = None,
        device: str | None = None,
        **settings: object,
    ) -> None:
        super().__init__()
        known = [item.name for cls in (DeviceOptions, DecodingConfig) for item in fields(cls)]
        known.append("chat_template_kwargs")
        for name in settings.keys() - known:
            raise PapoError(f"model_args has {name!r}.{did_you_mean(name, [*known, 'pretrained', 'mc_samples'])}")
        for name, value in {"batch_size": batch_size, "mc_samples": mc_samples}.items():
            if not str(value).isdigit() or int(value) < 1:
                raise PapoError(f"{name}={value!r} must be a whole number, at least 1.")
        if int(os.environ.get("WORLD_SIZE", 1)) > 1:
            raise PapoError("lm_eval runs our models in one process; give each GPU some of the tasks.")
        if not (path := pretrained or settings.get("model_name_or_path")):
            raise PapoError("Name the model, as in --model_args pretrained=runs/gsm8k.")
        memory = memory_of(str(path), build(DeviceOptions, settings, model_name_or_path=str(path)).model_revision)
        settings = memory.pick(*HOW_FED) | settings
        if not isinstance(template_kwargs := settings.get("chat_template_kwargs") or {}, dict):
            raise PapoError(f"chat_template_kwargs={template_kwargs!r} must be a mapping; give model_args as JSON.")
        self.template_kwargs, self.had_system_prompt = template_kwargs, bool(memory.pick("system_prompt"))
        options = build(DeviceOptions, settings, model_name_or_path=str(path))
        self.decoding, self.fixed_canvas = build(DecodingConfig, settings), "max_completion_length" in settings
        self.samples, self.batch_size = int(mc_samples), int(batch_size)
        checkpoint = options.open()
        self.family, self.tokenizer = checkpoint.family, checkpoint.tokenizer()
        self.special = checkpoint.special_tokens(self.tokenizer, self.decoding.mask_token_id)
        self._device = torch.device("cpu" if options.on_cpu else device or options.device)
        self.model = options.load(checkpoint, self._device)

    @property
    def eot_token_id(self) -> int:
        return self.special.end_of_text

    @property
    def prefix_token_id(self) -> int:
        return self.eot_token_id if self.tokenizer.bos_token_id is None else self.tokenizer.bos_token_id

    @property
    def tokenizer_name(self) -> str:
        return self.tokenizer.name_or_path.replace("/", "__")

    def apply_chat_template(self, chat_history: list[dict[str, str]], add_generation_prompt: bool = True) -> str:
        if self.had_system_prompt and chat_history[0]["role"] != "system":
            self.had_system_prompt = False  # once is enough
            warnings.warn(
                "The model was trained with a system_prompt, and a benchmark keeps its own wording. To put one before "
                "each problem, set --system_instruction.",
                stacklevel=1,
            )
        ending = {"add_generation_prompt": add_generation_prompt, "continue_final_message": not add_generation_prompt}
        return self.tokenizer.apply_chat_template(chat_history, **self.template_kwargs | ending | {"tokenize": False})

    def tok_encode(self, string: str, add_special_tokens: bool | None = None, **_: object) -> list[int]:
        if add_special_tokens is None:  # a chat template writes its own first token
            add_special_tokens = not (self.tokenizer.bos_token and string.startswith(self.tokenizer.bos_token))
        ids = self.tokenizer(string, add_special_tokens=add_special_tokens, verbose=False).input_ids
        ids = self.family.open_prompt(ids, self.special.stops) if add_special_tokens and ids else ids
        return known_to_model([ids], self.tokenizer, self.family)[0]

    def _likelihood(self, context: list[int], continuation: list[int]) -> tuple[float, bool]:
        context = context or [self.prefix_token_id]
        check_prompt_length(len(context), self.family, len(continuation), "A context")
        policy = Sampler(self.model, replace(self.decoding, temperature=0.0, top_k=0, top_p=1.0)).policy
        with inference(self.model):
            return log_likelihood(policy, context, continuation, self.samples, self.batch_size, self.decoding.seed)

    def _loglikelihood_tokens(
        self, requests: list[tuple[tuple[str, str], list[int], list[int]]], disable_tqdm: bool = False
    ) -> list[tuple[float, bool]]:
        results = []
        for texts, context, continuation in tqdm(requests, desc="Likelihoods", disable=disable_tqdm):
            results.append(self._likelihood(context, continuation))
            self.cache_hook.add_partial("loglikelihood", texts, results[-1])
        return results

    def loglikelihood_rolling(self, requests: list[Instance], disable_tqdm: bool = False) -> list[float]:
        size, results = min(self.family.max_length or 2048, 2048) - 1, []
        for request in tqdm(requests, desc="Likelihoods", disable=disable_tqdm):
            windows = get_rolling_token_windows(self.tok_encode(request.args[0]), self.prefix_token_id, size, 1)
            results.append(sum(self._likelihood(*make_disjoint_window(window))[0] for window in windows))
            self.cache_hook.add_partial("loglikelihood_rolling", request.args, results[-1])
        return results

    def generate_until(self, requests: list[Instance], disable_tqdm: bool = False) -> list[str]:
        alike, results = defaultdict(list), [""] * len(requests)
        for place, request in enumerate(requests):
            alike[repr(request.args[1])].append(place)
        size = self.batch_size
        batches = [places[start : start + size] for places in alike.values() for start in range(0, len(places), size)]
        for batch in tqdm(batches, desc="Generating", unit="batch", disable=disable_tqdm):
            prompts = [requests[place].args[0] for place in batch]
            for place, text in zip(batch, self._generate(prompts, requests[batch[0]].args[1], batch[0]), strict=True):
                results[place] = text
                self.cache_hook.add_partial("generate_until", requests[place].args, text)
        return results

    def _generate(self, prompts: list[str], task_settings: Settings, number: int) -> list[str]:
        """The canvas is filled, and then cut at the task's first stop text."""
        asked = normalize_gen_kwargs(task_settings, self.decoding.max_completion_length)
        changes = {
            name: asked[name] for name in ("temperature", "top_k", "top_p") if asked["do_sample"] and name in asked
        }
        changes |= {} if self.fixed_canvas else {"max_completion_length": asked["max_gen_toks"]}
        config = replace(self.decoding, seed=self.decoding.seed * 1_000_003 + number, **changes)
        ids = [self.tok_encode(prompt) or [self.prefix_token_id] for prompt in prompts]
        texts = [
            each.completion for each in decode(self.model, self.tokenizer, self.family, ids, config, marked_answer)
        ]
        for stop in filter(None, asked["until"]):
            texts = [text.partition(stop)[0] for text in texts]
        return texts
