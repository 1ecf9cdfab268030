"""The KL reference of a model with an adapter: that model as it was handed over, whatever the kind of adapter."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from peft import LoraConfig, PeftModel
from torch import Tensor

from trl_papo.errors import PapoError

_LARGEST_FIRST_GAP = 0.02  # in nats a token. The same weights on the same states differ by rounding alone


@dataclass
class StartingWeights:
    weights: dict[str, Tensor] | None  # of what is trained; None where turning the adapter off gives the same

    @classmethod
    def of(cls, model: PeftModel, trained: dict[str, Tensor]) -> "StartingWeights":
        """`trained` is a whole copy of the trainable weights."""
        (name,) = model.active_adapters
        config = model.peft_config[name]
        is_plain = type(config) is LoraConfig and config.init_lora_weights in (True, "gaussian")
        own = {key for key, _ in model.named_parameters() if name in key.split(".")}
        is_new = all(".lora_A." in key or (".lora_B." in key and not weight.any()) for key, weight in trained.items())
        return cls(None if is_plain and is_new and own == trained.keys() else trained)

    @contextmanager
    def applied(self, model: PeftModel) -> Iterator[None]:
        if self.weights is None:
            with model.disable_adapter():
                yield
            return
        live = {name: (weight, weight.data) for name, weight in model.named_parameters() if name in self.weights}
        try:
            for name, (weight, data) in live.items():
                weight.data = self.weights[name] = self.weights[name].to(data)  # DeepSpeed has cast the model since
            yield
        finally:
            for weight, data in live.values():
                weight.data = data


def check_first_kl(current: Tensor, reference: Tensor, scored: Tensor) -> None:
    """Of (states, canvas) log-probabilities before the first update."""
    gap = float((current - reference).abs().sum() / torch.clamp(scored.sum(), min=1))
    if gap > _LARGEST_FIRST_GAP:
        raise PapoError(
            f"Before any update, the model and its KL reference differ by {gap:.2f} nats a token, so the KL term would "
            "pull it towards another model. Make every change to the model before building the trainer; under "
            "ZeRO-3, save the changed model and load it from there."
        )
