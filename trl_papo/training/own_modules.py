"""Trains the modules that an algorithm owns. Every process holds a whole copy, whatever the launcher."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn
from transformers import TrainingArguments

from trl_papo.errors import PapoError
from trl_papo.models.checkpoints.restoring import check_accounted
from trl_papo.training.processes import Processes


class OwnModule:
    """One module or parameter of an algorithm, with an optimizer of its own and a constant learning rate."""

    def __init__(
        self, name: str, weights: dict[str, Tensor], buffers: dict[str, Tensor], rate: float, args: TrainingArguments
    ) -> None:
        self._name, self._weights, self._tensors = name, list(weights.values()), weights | buffers
        self._largest_norm = args.max_grad_norm or torch.inf
        for tensor in self._tensors.values():
            tensor.data = tensor.data.to(args.device)
        betas = args.adam_beta1, args.adam_beta2
        self._optimizer: torch.optim.Optimizer = (
            torch.optim.SGD(self._weights, rate)
            if args.optim == "sgd"
            else torch.optim.Adam(self._weights, rate, betas, args.adam_epsilon)
        )
        self.has_learned = False

    @property
    def has_gradients(self) -> bool:
        return any(weight.grad is not None for weight in self._weights)

    def step(self, processes: Processes) -> None:
        """Average the gradients over the processes, clip them, and apply them. Every process must call this."""
        held = processes.gather(torch.tensor([[weight.grad is not None for weight in self._weights]]).int()).any(dim=0)
        if not (reached := [weight for weight, is_held in zip(self._weights, held, strict=True) if is_held]):
            return
        for weight in reached if processes.count > 1 else ():
            weight.grad = (torch.zeros_like(weight) if weight.grad is None else weight.grad) / processes.count
            torch.distributed.all_reduce(weight.grad)
        if not nn.utils.clip_grad_norm_(reached, self._largest_norm).isfinite():
            raise PapoError(f"The gradient of the algorithm's {self._name} is not finite; lower its learning rate.")
        self._optimizer.step()
        self._optimizer.zero_grad()
        self.has_learned = True

    def state(self) -> dict[str, object]:
        return {"weights": self._tensors, "optimizer": dict(self._optimizer.state_dict()["state"])}

    @torch.no_grad()
    def load(self, weights: dict[str, Tensor], optimizer: dict[int, object]) -> None:
        check_accounted(weights, self._tensors, f"The checkpoint's {self._name}")
        for name, tensor in self._tensors.items():
            if weights[name].shape != tensor.shape:
                raise PapoError(f"The checkpoint's {self._name} has another shape for {name}; restore its settings.")
            tensor.copy_(weights[name])
        self._optimizer.load_state_dict(self._optimizer.state_dict() | {"state": optimizer})
        self.has_learned = True


def own_modules(
    attributes: Mapping[str, object], rates: Mapping[str, float], policy: nn.Module, args: TrainingArguments
) -> dict[str, OwnModule]:
    """Find among an algorithm's attributes those that have trainable weights which are not the policy's."""
    found, taken = {}, set(map(id, policy.parameters()))
    for name, value in attributes.items():
        if isinstance(module := nn.ParameterList([value]) if isinstance(value, nn.Parameter) else value, nn.Module):
            weights: dict[str, Tensor] = {
                key: each for key, each in module.named_parameters() if each.requires_grad and id(each) not in taken
            }
            if weights:
                taken.update(map(id, weights.values()))
                found[name] = OwnModule(
                    name, weights, dict(module.named_buffers()), rates.get(name, args.learning_rate), args
                )
    for name in rates.keys() - found.keys():
        raise PapoError(f"The algorithm's learning_rates has {name!r}, and it keeps no trainable module of that name.")
    return found
