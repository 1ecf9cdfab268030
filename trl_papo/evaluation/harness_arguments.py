"""The arguments of lm-evaluation-harness's own `hf` model. Each is taken, or refused by name with the reason."""

import os
import re
from dataclasses import dataclass, fields

from trl_papo.errors import PapoError, check_choice, did_you_mean
from trl_papo.evaluation.decoding import DecodingConfig
from trl_papo.evaluation.options import DeviceOptions
from trl_papo.models.checkpoints.hub import locate, read_json
from trl_papo.option import Settings
from trl_papo.runs.folder import RunFolder

_AUTO_BATCH = 16


@dataclass(kw_only=True)
class HarnessOptions:
    """These are the arguments that only the harness has. All but `mc_samples` have the names of its `hf` model."""

    mc_samples: int = 128
    batch_size: int | str = 1
    max_batch_size: int | None = None
    device: str | None = None
    max_length: int | None = None
    truncation: bool = False
    add_bos_token: bool | None = None
    prefix_token_id: int | None = None
    enable_thinking: bool | None = None
    think_end_token: str | int | None = None
    attn_implementation: str | None = None

    def __post_init__(self) -> None:
        for name in ("mc_samples", "max_batch_size", "max_length", *(() if self.is_auto else ("batch_size",))):
            if (value := getattr(self, name)) is None:
                continue
            if not str(value).isdecimal() or int(value) < 1:
                raise PapoError(
                    f"{name}={value!r} must be a whole number, at least 1{', or auto' * (name == 'batch_size')}."
                )
            setattr(self, name, int(value))
        for name in ("truncation", "add_bos_token", "enable_thinking"):
            if getattr(self, name) not in (True, False, None):
                raise PapoError(f"{name}={getattr(self, name)!r} must be true or false.")
        if str(self.think_end_token).isdecimal():
            self.think_end_token = int(str(self.think_end_token))

    @property
    def is_auto(self) -> bool:
        return re.fullmatch(r"auto(:[\d.]+)?", str(self.batch_size)) is not None

    @property
    def first_batch_size(self) -> int:
        return (self.max_batch_size or _AUTO_BATCH) if self.is_auto else int(self.batch_size)


RENAMED = {
    "pretrained": "model_name_or_path",
    "revision": "model_revision",
    "torch_dtype": "dtype",
    "chat_template_args": "chat_template_kwargs",
}
NO_EFFECT = ("trust_remote_code", "use_fast_tokenizer", "logits_cache")  # no hub code runs; the others only save time

_ONE_DEVICE = "the model stays on one device. Give each GPU some of the tasks, or set load_in_4bit"
_ONE_FORMAT = "weights are read as transformers saves them. To save memory, set load_in_4bit"
# Each has the reason, and then the values that ask for what happens anyway.
REFUSED: dict[str, tuple[object, ...]] = {
    "backend": ("a diffusion model is neither causal nor an encoder with a decoder", "default"),
    "subfolder": ("name the folder that holds the model as pretrained", ""),
    "tokenizer": ("the model's own tokenizer gives its mask and stop tokens. Save the one that you want beside it",),
    "softmax_dtype": ("log-probabilities are always taken in float32", "float32", "torch.float32"),
    "mixed_precision_dtype": ("the model computes in the precision of its weights; set dtype",),
    "delta": ("add the weights to the model and save it, or give an adapter as peft",),
    "offload_folder": (_ONE_DEVICE, "./offload"),
    **dict.fromkeys(
        ("parallelize", "max_memory_per_gpu", "max_cpu_memory", "tp_plan", "device_map"), (_ONE_DEVICE, False)
    ),
    **dict.fromkeys(("autogptq", "gptqmodel", "gguf_file", "load_in_8bit"), (_ONE_FORMAT, False)),
}
TAKEN = (
    *(item.name for cls in (HarnessOptions, DeviceOptions, DecodingConfig) for item in fields(cls)),
    *("chat_template_kwargs", "peft", *RENAMED, *NO_EFFECT),
)


def our_settings(model_args: Settings) -> Settings:
    """Check the harness's `model_args`, and give them under our names. One that is None counts as unset."""
    settings: Settings = {}
    for name, value in model_args.items():
        if name not in (*TAKEN, *REFUSED):
            raise PapoError(f"model_args has {name!r}, which is unknown.{did_you_mean(name, list(TAKEN))}")
        if value is None or (name == "tokenizer" and value == model_args.get("pretrained")):
            continue
        if name in REFUSED:
            reason, *harmless = REFUSED[name]
            if value not in harmless and str(value) not in harmless:
                raise PapoError(f"model_args has {name}={value!r:.80}, which is not supported: {reason}.")
        elif settings.setdefault(ours := RENAMED.get(name, name), value) != value:
            both = " and ".join(each for each in model_args if RENAMED.get(each, each) == ours)
            raise PapoError(f"model_args has {both}, which set the same thing; keep one.")
    if not isinstance(template := settings.get("chat_template_kwargs", {}), dict):
        raise PapoError(f"chat_template_kwargs={template!r} must be a mapping; give model_args as JSON.")
    settings["dtype"] = str(settings.get("dtype", "auto")).removeprefix("torch.")
    check_choice("dtype", settings["dtype"], ("auto", "bfloat16", "float16", "float32"))
    return settings | _model(settings)


def _model(settings: Settings) -> Settings:
    """An adapter is opened with the base that it names, so `peft` is the model, and `pretrained` must be that base."""
    base, adapter = settings.get("model_name_or_path"), settings.get("peft")
    if not (base or adapter) or not all(isinstance(each or "", str | os.PathLike) for each in (base, adapter)):
        raise PapoError("Name the model by its folder or hub id, as in --model_args pretrained=runs/gsm8k.")
    if not adapter:
        return {"model_name_or_path": str(base)}
    config = read_json(locate(adapter), "adapter_config.json", revision=settings.get("model_revision"))
    if config is None:
        raise PapoError(f"peft={adapter} has no adapter_config.json. Give a whole model as pretrained.")
    named = RunFolder.around(locate(adapter)).move.found(config.get("base_model_name_or_path") or "")
    if base and locate(base) not in (named, os.path.abspath(named)):
        raise PapoError(
            f"peft={adapter} was trained on {named}, and not on pretrained={base}. Give the adapter as pretrained, or "
            "set base_model_name_or_path in its adapter_config.json."
        )
    return {"model_name_or_path": str(adapter)}
