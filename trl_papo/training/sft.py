"""Masked supervised fine-tuning (Eq. 1): its settings, its batches and its loss."""

from dataclasses import dataclass

import torch
from datasets import Dataset
from torch import Tensor
from transformers import PreTrainedTokenizerBase, TrainingArguments

from trl_papo.data.record import Row
from trl_papo.errors import PapoError
from trl_papo.models import Family, SpecialTokens
from trl_papo.models.layers.frame import left_pad
from trl_papo.models.prompts import known_to_model, tokenize_prompts
from trl_papo.models.scoring.policy import Policy, States
from trl_papo.models.vision.images import ImageOptions, ImagePrompts
from trl_papo.option import option
from trl_papo.training.checkpoint_options import CheckpointOptions
from trl_papo.training.devices import fall_back_to_cpu

_LEAST_MASK_RATE = 0.001


@dataclass
class MaskedSFTConfig(ImageOptions, CheckpointOptions, TrainingArguments):
    max_length: int = option(4096, "Most tokens in a prompt and its response together. A longer response is cut.")
    max_completion_length: int | None = option(
        None, "Pad every response to this length, as a canvas would be. Unset: to the longest in its batch."
    )
    block_length: int | None = option(None, "A block-diffusion model's block length. Unset: the model's own.")
    mask_token_id: int | None = option(None, "The mask token, for a checkpoint that does not name it.")

    def __post_init__(self) -> None:
        fall_back_to_cpu(self)
        self.remove_unused_columns, self.prediction_loss_only = False, True
        super().__post_init__()


def masked_loss(log_probs: Tensor, mask_rates: Tensor) -> Tensor:
    """Eq. 1: Σ CE / t over the masked tokens, per response token. `log_probs` (rows, response) is 0 elsewhere."""
    return -(log_probs / mask_rates[:, None]).sum() / log_probs.numel()


def tokenize_examples(
    examples: list[Row],
    tokenizer: PreTrainedTokenizerBase,
    family: Family,
    special: SpecialTokens,
    args: MaskedSFTConfig,
) -> tuple[Dataset, int]:
    """Prompt and response ids, and how many responses had to be cut. A response ends as its kind of prompt expects."""
    prompts = tokenize_prompts([example["prompt"] for example in examples], tokenizer, family, special)
    prompts = ImagePrompts(family, tokenizer, args, args.device).before(examples, prompts, "the examples")
    texts = [example["completion"] for example in examples]
    responses = known_to_model(tokenizer(texts, add_special_tokens=False, verbose=False).input_ids, tokenizer, family)
    end = special.end_of_text if isinstance(examples[0]["prompt"], str) else special.end_of_turn
    limit, cut = min(args.max_length, family.max_length or args.max_length), 0
    for number, (prompt, response) in enumerate(zip(prompts, responses, strict=True), start=1):
        if not 0 < len(prompt) <= limit - (args.max_completion_length or 1):
            raise PapoError(
                f"The prompt of example {number} has {len(prompt)} tokens, which leaves no room for a response within "
                f"{limit} (max_length, or the model's limit). Shorten or drop it."
            )
        response.append(end)
        room = args.max_completion_length or limit - len(prompt)
        cut += len(response) > room
        del response[room:]
    return Dataset.from_dict({"prompt_ids": prompts, "response_ids": responses}), cut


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
