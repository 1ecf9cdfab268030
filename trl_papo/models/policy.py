"""A model as a distribution over masked tokens. Rollouts, replay and SFT all go through it, so they agree."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor
from transformers import PreTrainedModel

from trl_papo.models.arithmetic import STANDARD, Arithmetic
from trl_papo.models.cache import KVCache
from trl_papo.models.family import Family
from trl_papo.models.frame import Frame, Selection
from trl_papo.models.head import over_logits


@dataclass(frozen=True)
class States:
    """Masked canvases, and the tokens whose probability is wanted in them. Tensors are (rows, prompt or canvas)."""

    prompt_ids: Tensor
    prompt_mask: Tensor
    canvas: Tensor  # holds mask tokens
    targets: Tensor  # the canvas with no mask in it
    scored: Tensor  # M
    synthetic: bool  # masks lie anywhere, not as a rollout left them
    weights: Tensor | None = None  # of each token in the loss; None is 1

    def rows(self, index: Tensor | slice) -> "States":
        return replace(self, **{name: tensor[index] for name, tensor in self.tensors().items()})

    def tensors(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}


def token_entropy(log_probs: Tensor) -> Tensor:
    return -(log_probs.exp() * log_probs).sum(dim=-1)


def first_of_equal_rows(keys: Tensor) -> tuple[Tensor, Tensor]:
    """One row index for each distinct row of `keys`, and for every row its place among those."""
    distinct, place = keys.unique(dim=0, return_inverse=True)
    rows = torch.arange(len(keys), device=keys.device)
    return rows.new_full((len(distinct),), len(keys)).scatter_reduce(0, place, rows, "amin"), place


@dataclass(frozen=True)
class Policy:
    model: PreTrainedModel  # with no wrapper around it
    family: Family
    mask_id: int
    block_length: int
    temperature: float = 1.0  # positive
    cfg_scale: float = 0.0
    ops: Arithmetic = STANDARD
    support: Callable[[Tensor], Tensor] | None = None  # of tempered logits: the tokens to normalise over. None is all

    @property
    def barred(self) -> list[int]:
        """The tokens that are never drawn."""
        return list(dict.fromkeys([self.mask_id, *self.family.barred_tokens]))

    def on(self, model: PreTrainedModel) -> "Policy":
        """The same distribution under other weights."""
        return replace(self, model=model)

    def over_logits(
        self, reduce: Callable[..., tuple[Tensor, ...]], hidden: Tensor, *rest: Tensor
    ) -> tuple[Tensor, ...]:
        return over_logits(self.model.get_output_embeddings(), self.model.config.vocab_size, reduce, hidden, *rest)

    def keep_cached_rows(self, cache: KVCache, index: Tensor, rows: int) -> None:
        cache.keep_rows(torch.cat([index, index + rows]) if self.cfg_scale else index)

    def hidden(self, frame: Frame, read: Tensor, fed: slice | None = None, cache: KVCache | None = None) -> Tensor:
        """What the head turns into logits for the tokens where `read` (rows, columns) is true: (read, d).

        Only the columns `fed` pass through the model; earlier ones, and later ones that they attend to, are in `cache`.
        """
        fed = fed or slice(0, frame.ids.shape[1])
        keys = frame.ids.shape[1] if cache is not None and not self.family.block_causal else fed.stop
        if cache is not None:
            cache.written, cache.attended = fed, keys
        read = read.roll(-self.family.shift, dims=1)[:, fed]
        if self.cfg_scale:
            frame, read = frame.with_unprompted_rows(self.mask_id), read.repeat(2, 1)
        visible = frame.visible
        if visible is None:
            visible = self.family.visible(frame, fed, keys, self.block_length)
        ids, positions = frame.ids[:, fed], frame.positions[:, fed]
        selection = Selection.of(read)
        if frame.read_from is not None:  # such a frame is fed whole
            selection = replace(selection, columns=frame.read_from.gather(1, selection.columns))
        hidden = self.family.hidden(self.model, ids, positions, visible, selection, cache, self.ops)
        if not self.cfg_scale:
            return hidden
        # The head is affine and the two weights sum to 1, so mixing before it gives u + (w + 1)(c - u) in one pass.
        prompted, unprompted = hidden.chunk(2)
        return torch.lerp(unprompted.float(), prompted.float(), self.cfg_scale + 1).to(hidden.dtype)

    def shared_hidden(
        self, frame: Frame, read: Tensor, place: Tensor, fed: slice | None = None, cache: KVCache | None = None
    ) -> Tensor:
        """`hidden` for rows that repeat: row i of `read` belongs to row `place[i]` of `frame`, which runs once."""
        union = torch.zeros_like(frame.ids).index_add_(0, place, read.long()) > 0
        order = union.flatten().cumsum(0).view_as(union) - 1
        return self.hidden(frame, union, fed, cache)[order[place][read]]

    def log_probs(
        self, states: States, entropy: Literal["logged", "trained"] | None = None, share: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        """log π(target | state), and the entropy if asked, as (rows, canvas) that are 0 outside M. One forward pass.

        With `share`, equal states run once.
        """
        read = states.scored.clone()
        read[0, 0] = True  # even with nothing to score, every process must run backward through the model
        place, distinct = None, states
        if share:
            first, place = first_of_equal_rows(state_keys(states))
            distinct = states.rows(first)
        frame = Frame.of(distinct.prompt_ids, distinct.prompt_mask, distinct.canvas)
        if states.synthetic:
            frame = self.family.noised(frame, distinct.targets, self.block_length)
        columns = frame.ids.shape[1]
        wide = torch.nn.functional.pad(read, (columns - read.shape[1], 0))
        fed = slice(0, columns)
        if self.family.block_causal and not states.synthetic:  # nothing that is read sees the later blocks
            fed = slice(0, min(columns, int(wide.any(dim=0).nonzero().max()) + self.block_length))
        hidden = self.hidden(frame, wide, fed) if place is None else self.shared_hidden(frame, wide, place, fed)

        def reduce(logits: Tensor, targets: Tensor) -> tuple[Tensor, ...]:
            logits = logits / self.temperature
            if self.support is not None:  # a target stays in it, also once an update has made it unlikely
                inside = self.support(logits.detach()).scatter(-1, targets[:, None], True)
                logits = logits.masked_fill(~inside, -1e30)
            log_probs = logits.log_softmax(dim=-1)
            chosen = log_probs.gather(-1, targets[:, None])[:, 0]
            if entropy is None:
                return (chosen,)
            return chosen, token_entropy(log_probs if entropy == "trained" else log_probs.detach())

        spread = [
            values.new_zeros(read.shape).masked_scatter(read, values) * states.scored
            for values in self.over_logits(reduce, hidden, states.targets[read])
        ]
        return spread[0], spread[1] if entropy else None

    @torch.no_grad()
    def frozen_log_probs(self, states: States, batch_size: int) -> Tensor:
        """`log_probs` of any number of states, `batch_size` distinct ones at a time."""
        result = torch.zeros_like(states.canvas, dtype=torch.float32)
        rows = states.scored.any(dim=1).nonzero()[:, 0]
        if len(rows):
            first, place = first_of_equal_rows(state_keys(states.rows(rows)))
            for start in range(0, len(first), batch_size):
                members = rows[(place >= start) & (place < start + batch_size)]
                result[members] = self.log_probs(states.rows(members), share=True)[0]
        return result


def state_keys(states: States) -> Tensor:
    """Rows that are equal exactly when the model is fed the same."""
    parts = [states.prompt_ids, states.prompt_mask.long(), states.canvas]
    return torch.cat([*parts, states.targets] if states.synthetic else parts, dim=1)


class RoutedForward:
    """Lets a computation run as the model's `forward`, inside DDP's or DeepSpeed's wrapper and their hooks."""

    def __init__(self, forward: Callable[..., Any]) -> None:
        self.forward = forward

    def __call__(self, *args: object, papo_pass: Callable[[], Any] | None = None, **kwargs: object) -> Any:
        return self.forward(*args, **kwargs) if papo_pass is None else papo_pass()
