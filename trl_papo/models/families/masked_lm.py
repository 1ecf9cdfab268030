"""Masked language models such as BERT and RoBERTa, through their own forward pass."""

import torch
from torch import Tensor, nn
from transformers import MODEL_FOR_MASKED_LM_MAPPING, AutoModelForMaskedLM, PreTrainedConfig, PreTrainedModel

from trl_papo.errors import PapoError
from trl_papo.models.families.family import Family
from trl_papo.models.layers.arithmetic import Arithmetic
from trl_papo.models.layers.cache import KVCache
from trl_papo.models.layers.frame import Selection

# These count positions from the padding id plus one, so that many of their position embeddings are never used.
_OFFSET_POSITIONS = ("roberta", "camembert", "mpnet", "longformer", "data2vec", "xmod", "esm", "luke", "ibert")


def _run(model: PreTrainedModel, ids: Tensor, real: Tensor) -> tuple[Tensor, Tensor]:
    """The vocabulary projection's input at every position, and the model's logits at the first alone."""
    captured = []

    def intercept(_: nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor]:
        captured.append(inputs[0])
        return (inputs[0][:, :1],)

    hook = model.get_output_embeddings().register_forward_pre_hook(intercept)
    try:
        logits = type(model).forward(model, input_ids=ids, attention_mask=real.long()).logits
    finally:
        hook.remove()
    if not captured:
        raise _unusual_head(model)
    return captured[0], logits


def _unusual_head(model: PreTrainedModel) -> PapoError:
    return PapoError(
        f"{type(model).__name__} does not end in a plain vocabulary projection, so it cannot be scored at masked "
        "positions alone. Use another masked language model, such as BERT or RoBERTa."
    )


class MaskedLM(Family):
    name = "a masked language model such as BERT"
    auto_class = AutoModelForMaskedLM
    flexible_attention = False
    lora_targets = r".*\.(query|key|value|[qkv]_lin|[qkv]_proj|(query|key|value)_proj|Wqkv)"

    @classmethod
    def handles(cls, config: PreTrainedConfig) -> bool:
        decodes = getattr(config, "is_decoder", False) or getattr(config, "is_encoder_decoder", False)
        return type(config) in MODEL_FOR_MASKED_LM_MAPPING and not decodes

    @property
    def max_length(self) -> int | None:
        limit = super().max_length
        if limit is not None and any(name in self.config.model_type for name in _OFFSET_POSITIONS):
            return limit - (self.config.pad_token_id or 0) - 1
        return limit

    def check(self, model: PreTrainedModel) -> None:
        head = model.get_output_embeddings()
        if head is None:
            raise PapoError(f"{type(model).__name__} has no language-model head; load it with AutoModelForMaskedLM.")
        if any(hasattr(parameter, "ds_id") for parameter in head.parameters()):
            return  # under ZeRO-3 the weights are not on this process
        ids = torch.zeros((1, 2), dtype=torch.long, device=model.device)
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            hidden, logits = _run(model, ids, torch.ones_like(ids))
            if not torch.equal(head(hidden[:, :1]), logits):
                raise _unusual_head(model)

    def open_prompt(self, ids: list[int], stop_ids: tuple[int, ...]) -> list[int]:
        """Drop the separator that the tokenizer closes a text with: the completion ends with its own."""
        return ids[:-1] if len(ids) > 1 and ids[-1] in stop_ids else ids

    def hidden(
        self,
        model: nn.Module,
        ids: Tensor,
        positions: Tensor,
        visible: Tensor | None,
        read: Selection,
        cache: KVCache | None,
        ops: Arithmetic,
    ) -> Tensor:
        # Each of these models numbers positions in its own way from column 0, so the padding moves to the right.
        real = torch.ones_like(ids, dtype=torch.bool) if visible is None else visible[:, 0]
        padding = (~real).sum(dim=1, keepdim=True)
        order = (torch.arange(ids.shape[1], device=ids.device) + padding) % ids.shape[1]
        limit = self.max_length
        hidden, _ = _run(model, ids.gather(1, order)[:, :limit], real.gather(1, order)[:, :limit])
        moved = Selection((read.columns - padding).clamp(0, hidden.shape[1] - 1), read.kept)
        return moved.flatten(moved.gather(hidden))
