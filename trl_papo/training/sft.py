"""Masked supervised fine-tuning (Eq. 1): its settings, its batches and its loss."""

from dataclasses import dataclass

import torch
from torch import Tensor
from transformers import TrainingArguments

from trl_papo.data.record import Row
from trl_papo.errors import PapoError
from trl_papo.models import SpecialTokens
from trl_papo.models.layers.frame import left_pad
from trl_papo.models.scoring.policy import Policy, States
from trl_papo.models.vision.images import ImageOptions
from trl_papo.option import option
from trl_papo.training.checkpoint_options import CheckpointOptions
from trl_papo.training.devices import fall_back_to_cpu

_LEAST_MASK_RATE = 0.001


@dataclass
class MaskedSFTConfig(ImageOptions, CheckpointOptions, TrainingArguments):
    """These are the settings of `trl-papo sft`. Those that TRL's `SFTConfig` has too keep its names."""

    _VALID_DICT_FIELDS = [*TrainingArguments._VALID_DICT_FIELDS, "chat_template_kwargs"]

    max_length: int = option(4096, "Most tokens in a prompt and its response together. A longer response is cut.")
    max_completion_length: int | None = option(
        None, "Pad every response to this length, as a canvas would be. Unset: to the longest in its batch."
    )
    block_length: int | None = option(None, "A block-diffusion model's block length. Unset: the model's own.")
    mask_token_id: int | None = option(None, "The mask token, for a checkpoint that does not name it.")
    chat_template_kwargs: dict | str | None = option(
        None, "Arguments for the chat template, such as enable_thinking. Unset: those that the model was trained with."
    )
    completion_only_loss: bool | None = option(
        None,
        "True trains only a chat's last reply, or a row's completion. False also trains the replies inside a prompt. "
        "Unset: every reply of a chat, or a row's completion.",
    )
    assistant_only_loss: bool = option(True, "Only the assistant's turns are trained. This cannot be turned off.")

    def __post_init__(self) -> None:
        if not self.assistant_only_loss:
            raise PapoError(
                "assistant_only_loss=False would train on the user's turns, which masked SFT never masks. Leave it "
                "unset; to train only each chat's last reply, set completion_only_loss."
            )
        fall_back_to_cpu(self)
        self.remove_unused_columns, self.prediction_loss_only = False, True
        super().__post_init__()
        if not isinstance(self.chat_template_kwargs, dict | None):
            raise PapoError(
                f"chat_template_kwargs={self.chat_template_kwargs!r} must be a mapping, such as "
                '{"enable_thinking": false}.'
            )


def masked_loss(log_probs: Tensor, mask_rates: Tensor) -> Tensor:
    """Eq. 1: Σ CE / t over the masked tokens, per response token. `log_probs` (rows, response) is 0 elsewhere."""
    return -(log_probs / mask_rates[:, None]).sum() / log_probs.numel()


def collate(examples: list[Row], special: SpecialTokens, least: int, overhang: int) -> dict[str, Tensor]:
    """End-of-text padding counts as response: that is how the model learns to stop."""
    prompt_ids, prompt_mask = left_pad(
        [example["prompt_ids"] for example in examples], special.pad, torch.device("cpu")
    )
    responses = [example["response_ids"] for example in examples]
    width = max(least, *map(len, responses)) + overhang
    labels = torch.tensor([response + [special.end_of_text] * (width - len(response)) for response in responses])
    return {"prompt_ids": prompt_ids, "prompt_mask": prompt_mask, "labels": labels}


def masked_states(batch: dict[str, Tensor], policy: Policy) -> tuple[States, Tensor]:
    """Each response masked at a rate of its own, and those (rows,) rates."""
    targets, prompt_mask = batch["labels"], batch["prompt_mask"]
    rates = _LEAST_MASK_RATE + (1 - _LEAST_MASK_RATE) * torch.rand(len(targets), device=targets.device)
    masked = torch.rand(targets.shape, device=targets.device) < rates[:, None]
    if (limit := policy.family.max_length) is not None:  # a long prompt, padded to another row's response
        masked &= torch.arange(targets.shape[1], device=targets.device) < limit - prompt_mask.sum(1, keepdim=True)
    canvas = targets.masked_fill(masked, policy.mask_id)
    return States(batch["prompt_ids"], prompt_mask, canvas, targets, masked, synthetic=True), rates
