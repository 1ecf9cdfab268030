"""Masked supervised fine-tuning (Eq. 1): its settings, its batches and its loss."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from transformers import TrainingArguments

from trl_papo.data.record import Row
from trl_papo.errors import PapoError
from trl_papo.models import SpecialTokens
from trl_papo.models.layers.frame import Frame, left_pad
from trl_papo.models.scoring.policy import Policy, States
from trl_papo.models.vision.reading import ImageOptions
from trl_papo.option import option
from trl_papo.training.checkpoint_options import CheckpointOptions
from trl_papo.training.devices import fall_back_to_cpu
from trl_papo.training.uniform_sft import uniform_loss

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


def sft_loss(batch: dict[str, Tensor], policy: Policy) -> Tensor:
    """Mask a batch and give its loss. A model that reads clean text left to right also learns each next token."""
    if not policy.family.masks:
        return uniform_loss(batch, policy)
    states, rates = masked_states(batch, policy)
    if not policy.family.causal_context:
        return masked_loss(policy.log_probs(states)[0], rates)
    (following, of_masks), weights = _in_both_copies(states, policy), policy.family.sft_weights
    return weights[0] * masked_loss(of_masks, rates) - weights[1] * following.mean()


def _in_both_copies(states: States, policy: Policy) -> tuple[Tensor, Tensor]:
    """Score each token by the clean output before it, and each mask by its own. Both are (rows, response)."""
    frame = Frame.of(states.prompt_ids, states.prompt_mask, states.canvas)
    frame = replace(policy.family.noised(frame, states.targets, policy.block_length), read_from=None)
    start, width = states.prompt_ids.shape[1] - 1, states.targets.shape[1]
    clean, noisy = slice(start, start + width), slice(-width, None)
    read, targets = torch.zeros_like(frame.real), torch.zeros_like(frame.ids)
    read[:, clean], read[:, noisy] = _within_limit(states.targets, states.prompt_mask, policy), states.scored
    targets[:, clean] = targets[:, noisy] = states.targets

    def reduce(logits: Tensor, targets: Tensor) -> tuple[Tensor]:
        return (logits.log_softmax(dim=-1).gather(-1, targets[:, None])[:, 0],)

    (values,) = policy.over_logits(reduce, policy.hidden(frame, read), targets[read])
    spread = values.new_zeros(read.shape).masked_scatter(read, values)
    return spread[:, clean], spread[:, noisy]


def _within_limit(targets: Tensor, prompt_mask: Tensor, policy: Policy) -> Tensor:
    """Mark the tokens within the model's positions. A long prompt may be padded to another row's response."""
    room = (policy.family.max_length or torch.inf) - prompt_mask.sum(1, keepdim=True)
    return torch.arange(targets.shape[1], device=targets.device) < room


def collate(examples: list[Row], special: SpecialTokens, least: int, overhang: int) -> dict[str, Tensor]:
    """End-of-text padding counts as response: that is how the model learns to stop."""
    prompt_ids, prompt_mask = left_pad(
        [example["prompt_ids"] for example in examples], special.pad, torch.device("cpu")
    )
    responses = [example["response_ids"] for example in examples]
    width = max(least, *map(len, responses)) + overhang
    labels = torch.tensor([response + [special.end_of_text] * (width - len(response)) for response in responses])
    lengths = torch.tensor(list(map(len, responses)))
    return {"prompt_ids": prompt_ids, "prompt_mask": prompt_mask, "labels": labels, "lengths": lengths}


def masked_states(batch: dict[str, Tensor], policy: Policy) -> tuple[States, Tensor]:
    """Each response masked at a rate of its own, and those (rows,) rates."""
    targets, prompt_mask = batch["labels"], batch["prompt_mask"]
    rates = _LEAST_MASK_RATE + (1 - _LEAST_MASK_RATE) * torch.rand(len(targets), device=targets.device)
    masked = torch.rand(targets.shape, device=targets.device) < rates[:, None]
    masked &= _within_limit(targets, prompt_mask, policy)
    canvas = targets.masked_fill(masked, policy.mask_id)
    return States(batch["prompt_ids"], prompt_mask, canvas, targets, masked, synthetic=True), rates
