"""`trl-papo sft`: masked supervised fine-tuning from a config."""

from dataclasses import dataclass

from trl import ModelConfig

from trl_papo.cli.launch import LaunchOptions, relaunch
from trl_papo.cli.parsing import parse_settings
from trl_papo.jobs.model_options import say_if_on_cpu
from trl_papo.jobs.running import train_and_save
from trl_papo.jobs.sft import plan_sft
from trl_papo.option import option
from trl_papo.tasks import TaskOptions
from trl_papo.terminal import printable
from trl_papo.training.sft import MaskedSFTConfig


@dataclass
class SFTOptions:
    dry_run: bool = option(False, "Check the config and the data, show one row as it is trained, and load no weights.")


SETTINGS = (SFTOptions, TaskOptions, LaunchOptions, MaskedSFTConfig, ModelConfig)
COMMON = {
    "model_name_or_path": "a folder or a hub id",
    "output_dir": "the run's folder",
    "dry_run": "show a row as it is trained",
    "dataset_name": "prompts with completions, or chats",
    "dataset_columns": "renames columns, as theirs=ours",
    "task": "or a task's worked solutions",
    "as_chat": "use the model's chat template",
    "chat_template_kwargs": "such as enable_thinking",
    "completion_only_loss": "only a chat's last reply",
    "max_length": "most tokens in an example",
    "learning_rate": "of AdamW",
    "num_train_epochs": "passes over the data",
    "max_steps": "updates; -1 goes by epochs",
    "per_device_train_batch_size": "examples in one pass",
    "gradient_accumulation_steps": "passes in one update",
    "use_peft": "train a LoRA adapter",
    "lora_r": "its rank",
    "load_in_4bit": "on a 4-bit base",
    "dtype": "of the weights",
    "save_steps": "updates between checkpoints",
    "resume_from_checkpoint": "true, or a checkpoint",
    "num_processes": "unset: one for each GPU",
    "report_to": "wandb, tensorboard, ...",
}
# Shared classes bring these along: SFT runs no model's code, has no test split, and makes its own batches and loss.
_UNREAD = {"unsafe_no_sandbox", "code_executor", "dataset_test_split", "trust_remote_code", "save_on_each_node"}
_UNREAD |= {"remove_unused_columns", "prediction_loss_only", "label_names", "label_smoothing_factor", "do_predict"}
_UNREAD |= {"include_for_metrics", "batch_eval_metrics", "average_tokens_across_devices", "use_cache"}


def main(argv: list[str]) -> None:
    settings = parse_settings(
        SETTINGS,
        argv,
        command="sft",
        description="Fine-tune a diffusion language model by having it fill in masked responses.",
        example="trl-papo sft --config sft_s1k --output_dir runs/sft",
        common=COMMON,
        unread=_UNREAD,
    )
    if settings.get("dry_run"):
        print(printable(plan_sft(settings).dry_run()))
        return
    relaunch("sft", argv, settings)
    trainer = plan_sft(settings).trainer()
    say_if_on_cpu(trainer.args)
    train_and_save(trainer)
    trainer.accelerator.print(f"Saved to {printable(trainer.args.output_dir)}")
