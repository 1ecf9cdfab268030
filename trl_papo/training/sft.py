"""Masked supervised fine-tuning (Eq. 1)."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from datasets import Dataset
from peft import get_peft_model
from torch import Tensor
from transformers import Trainer, TrainingArguments, set_seed

from trl_papo.errors import PapoError
from trl_papo.models import Family, SpecialTokens, family_of
from trl_papo.models.adapters import base_of, new_adapter_config, save_block_length_too
from trl_papo.models.frame import left_pad
from trl_papo.models.loading import Checkpoint
from trl_papo.models.policy import Policy, States
from trl_papo.option import option
from trl_papo.training.checkpoints import SafeCheckpoints
from trl_papo.training.devices import fall_back_to_cpu
from trl_papo.training.guards import FiniteUpdates
from trl_papo.training.precision import keep_updates_from_rounding_away
from trl_papo.training.prompts import tokenize_prompts
from trl_papo.training.recording import Recording
from trl_papo.training.setup import check_trainable, route_forward

_LEAST_MASK_RATE = 0.001


@dataclass
class MaskedSFTConfig(TrainingArguments):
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
    examples: list[dict[str, Any]], tokenizer: Any, family: Family, special: SpecialTokens, args: MaskedSFTConfig
) -> tuple[Dataset, int]:
    """Prompt and response ids, and how many responses had to be cut. A response ends as its kind of prompt expects."""
    prompts = tokenize_prompts([example["prompt"] for example in examples], tokenizer, family, special)
    texts = [example["completion"] for example in examples]
    responses = tokenizer(texts, add_special_tokens=False, verbose=False).input_ids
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


def _collate(examples: list[dict], special: SpecialTokens, least: int, overhang: int) -> dict[str, Tensor]:
    """End-of-text padding counts as response: that is how the model learns to stop."""
    prompt_ids, prompt_mask = left_pad(
        [example["prompt_ids"] for example in examples], special.pad, torch.device("cpu")
    )
    responses = [example["response_ids"] for example in examples]
    width = max(least, *map(len, responses)) + overhang
    labels = torch.tensor([response + [special.end_of_text] * (width - len(response)) for response in responses])
    return {"prompt_ids": prompt_ids, "prompt_mask": prompt_mask, "labels": labels}


class MaskedSFTTrainer(SafeCheckpoints, Trainer):
    loss_is_scaled_for_ga = False

    def __init__(
        self,
        checkpoint: Checkpoint,
        tokenizer: Any,
        args: MaskedSFTConfig,
        train_dataset: Dataset,
        eval_dataset: Dataset | None,
        peft_config: Any,
        load_options: dict[str, Any],
    ) -> None:
        set_seed(args.seed)
        special = checkpoint.special_tokens(tokenizer, args.mask_token_id)
        model = checkpoint.load(**load_options)
        base = base_of(model)
        family = family_of(base.config)
        block_length = family.block_length(args.block_length, args.max_length)
        family.remember_block_length(block_length)
        base.config.mask_token_id = special.mask
        route_forward(base)
        if (peft_config := new_adapter_config(model, peft_config)) is not None:
            model = save_block_length_too(get_peft_model(model, peft_config))
        check_trainable(model)
        self._policy = Policy(base, family, special.mask, block_length)
        overhang = (block_length - 1) * family.block_causal  # so that a response's last block is whole
        collate = partial(_collate, special=special, least=args.max_completion_length or 0, overhang=overhang)
        super().__init__(model, args, collate, train_dataset, eval_dataset, tokenizer)
        set_seed(args.seed + args.process_index)  # processes mask differently
        keep_updates_from_rounding_away(model, self.accelerator)
        self.label_names = ["labels"]
        self._finite = FiniteUpdates(self)
        for callback in (self._finite, Recording(args, model)):
            self.add_callback(callback)

    def compute_loss(self, model: Any, inputs: dict[str, Tensor], return_outputs: bool = False, **_: Any) -> Any:
        targets, prompt_mask = inputs["labels"], inputs["prompt_mask"]
        rates = _LEAST_MASK_RATE + (1 - _LEAST_MASK_RATE) * torch.rand(len(targets), device=targets.device)
        masked = torch.rand(targets.shape, device=targets.device) < rates[:, None]
        if (limit := self._policy.family.max_length) is not None:  # a long prompt, padded to another row's response
            masked &= torch.arange(targets.shape[1], device=targets.device) < limit - prompt_mask.sum(1, keepdim=True)
        canvas = targets.masked_fill(masked, self._policy.mask_id)
        states = States(inputs["prompt_ids"], prompt_mask, canvas, targets, masked, synthetic=True)
        log_probs, _entropy = model(papo_pass=partial(self._policy.log_probs, states))
        loss = masked_loss(log_probs, rates)
        if self.model.training:
            self._finite.see(loss)
        return (loss, {}) if return_outputs else loss
