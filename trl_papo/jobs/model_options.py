"""TRL's `ModelConfig`, as `train` and `sft` read it."""

from importlib.util import find_spec

from transformers import TrainingArguments
from trl import ModelConfig, get_peft_config, get_quantization_config

from trl_papo.errors import PapoError
from trl_papo.models.checkpoints.hub import locate, read_json
from trl_papo.models.checkpoints.loading import Checkpoint
from trl_papo.option import Settings, build
from trl_papo.runs.folder import RunFolder
from trl_papo.training.devices import has_accelerator

_ADAPTER_KEYS = {
    "lora_r": "r",
    "lora_alpha": "lora_alpha",
    "lora_modules_to_save": "modules_to_save",
    "use_rslora": "use_rslora",
    "use_dora": "use_dora",
}


class ModelOptions:
    def __init__(self, settings: Settings) -> None:
        if not settings.get("model_name_or_path"):
            raise PapoError("model_name_or_path is not set; give a checkpoint's folder or hub id.")
        if "use_peft" not in settings and (lora := [name for name in settings if name.startswith("lora_")]):
            raise PapoError(f"{lora[0]} is set but use_peft is not. Set use_peft to true for LoRA, or to false.")
        self.path = locate(settings["model_name_or_path"])
        # Only settings that the user gave can disagree with an adapter that training continues from.
        adapter = read_json(self.path, "adapter_config.json", revision=settings.get("model_revision")) or {}
        saved = {ours: adapter[theirs] for ours, theirs in _ADAPTER_KEYS.items() if theirs in adapter}
        config = build(ModelConfig, {**saved, **settings})
        if (config.load_in_4bit or config.load_in_8bit) and not (config.use_peft or adapter):
            raise PapoError("A quantised model cannot be fine-tuned in full; set use_peft to true.")
        if (config.load_in_4bit or config.load_in_8bit) and find_spec("bitsandbytes") is None:
            raise PapoError("A quantised model needs bitsandbytes: install trl-papo with its [quantization] extra.")
        self.peft_config = get_peft_config(config)
        options = {
            "revision": config.model_revision,
            "dtype": config.dtype,
            "attn_implementation": config.attn_implementation,
            "quantization_config": get_quantization_config(config),
        }
        self.load_options = {name: value for name, value in options.items() if value is not None}

    def open(self, **more_options: object) -> Checkpoint:
        RunFolder.open(self.path).check_one_model()
        return Checkpoint.open(self.path, **self.load_options | more_options)


def say_if_on_cpu(args: TrainingArguments) -> None:
    if not has_accelerator() and args.process_index == 0:
        print("No GPU was found, so this runs on the CPU.", flush=True)
