"""`trl-papo generate`: answers one prompt, and shows the canvas filling in."""

import sys
from dataclasses import dataclass
from functools import partial
from typing import Any

from rich.console import Console
from rich.live import Live

from trl_papo.cli.parsing import parse_settings
from trl_papo.errors import PapoError
from trl_papo.evaluation.canvas import CanvasView
from trl_papo.evaluation.decoding import DecodingConfig, decode
from trl_papo.evaluation.options import DeviceOptions
from trl_papo.grading.replies import marked_answer
from trl_papo.handover.describing import memory_of
from trl_papo.models.prompts import prefilled_ids
from trl_papo.models.vision.images import ImagePrompts
from trl_papo.option import build, option
from trl_papo.runs.memory import HOW_FED
from trl_papo.sampling.sampler import check_prompt_length
from trl_papo.tasks import TaskOptions
from trl_papo.tasks.prompts import shaped
from trl_papo.tasks.registry import BENCHMARKS
from trl_papo.terminal import printable


@dataclass(kw_only=True)
class GenerateOptions(DeviceOptions):
    prompt: str | None = option(None, "The user's message. Unset: standard input.")
    system_prompt: str | None = option(None, "A system message to put before it. Unset: the run's, if it had one.")
    prefill: str = option("", "The reply's first characters.")
    image: str | None = option(None, "For MMaDA: the path of a picture that the prompt asks about.")
    as_chat: bool | None = option(None, "Put the prompt in the chat template. Unset: unless training fed plain text.")
    chat_template_kwargs: dict[str, Any] | None = option(None, "Passed to the chat template. Unset: the run's.")


def _prompt(options: GenerateOptions) -> str:
    if options.prompt is None and (sys.stdin is None or sys.stdin.isatty()):
        raise PapoError("There is no prompt; give --prompt TEXT, or pipe it to standard input.")
    try:
        prompt = sys.stdin.read().removeprefix("\ufeff").rstrip("\r\n") if options.prompt is None else options.prompt
        f"{prompt}{options.system_prompt}{options.prefill}".encode()  # Python passes stray bytes on as surrogates
    except UnicodeError as error:
        raise PapoError("The prompt is not valid UTF-8; convert it, for example with iconv.") from error
    if not prompt.strip():
        raise PapoError("The prompt is empty; give --prompt TEXT, or pipe it to standard input.")
    return prompt


def main(argv: list[str]) -> None:
    settings = parse_settings(
        [GenerateOptions, DecodingConfig],
        argv,
        command="generate",
        description="Answer one prompt. A terminal shows the canvas filling in, and a pipe gets plain text.",
        example='trl-papo generate --model_name_or_path GSAI-ML/LLaDA-8B-Instruct --prompt "What is 12 * 34?"',
    )
    named = build(GenerateOptions, settings)
    memory = memory_of(named.model_name_or_path, named.model_revision)
    if memory.settings.get("prompt_format") == "text":
        settings = {"as_chat": False} | settings
    if memory.config.get("task") not in BENCHMARKS:  # a benchmark is decoded as it was published
        settings = memory.canvas(settings) | settings
    settings = memory.pick("system_prompt", *HOW_FED) | settings
    options, config = build(GenerateOptions, settings), build(DecodingConfig, settings)
    prompt = shaped(_prompt(options), build(TaskOptions, settings), chat_by_default=True)
    checkpoint = options.open()
    family, tokenizer = checkpoint.family, checkpoint.tokenizer()
    special = checkpoint.special_tokens(tokenizer, config.mask_token_id)
    length = config.sampling(family).max_completion_length
    ids = prefilled_ids([prompt], options.prefill, tokenizer, family, special, options.chat_template_kwargs)
    ids = ImagePrompts(family, tokenizer, options, options.device).before([{"image": options.image}], ids, "the input")
    check_prompt_length(len(ids[0]), family, length, "The prompt")

    model = options.load(checkpoint, options.device)
    answer = partial(decode, model, tokenizer, family, ids, config, marked_answer)
    console = Console(force_terminal=sys.stdout.isatty())
    if console.is_terminal and not console.is_dumb_terminal:
        view = CanvasView(console, tokenizer, special, options.prefill, length)
        with Live(view.draw(view.tokens), console=console, transient=True, auto_refresh=False) as live:
            (decoded,) = answer(lambda canvas: live.update(view.step(canvas[0].tolist()), refresh=True))
    else:
        (decoded,) = answer()
    print(printable(options.prefill + decoded.completion))
