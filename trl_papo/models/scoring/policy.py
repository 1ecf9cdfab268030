"""A model as a distribution over masked tokens. Rollouts, replay and SFT all go through it, so they agree."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor
from transformers import PreTrainedModel

from trl_papo.models.families.family import Family
from trl_papo.models.layers.arithmetic import STANDARD, Arithmetic
from trl_papo.models.layers.cache import KVCache
from trl_papo.models.layers.frame import Frame, Selection
from trl_papo.models.layers.products import use_fast_products
from trl_papo.models.scoring.head import over_logits
from trl_papo.models.scoring.packing import BlockTree, can_pack
from trl_papo.models.scoring.states import States


def has_dropout(model: torch.nn.Module) -> bool:
    return any(isinstance(module, torch.nn.Dropout) and module.p for module in model.modules())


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

    def __post_init__(self) -> None:
        if not torch.compiler.is_compiling():
            use_fast_products(self.model)

    @property
    def barred(self) -> list[int]:
        """The tokens that are never drawn."""
        return list(dict.fromkeys([self.mask_id, *self.family.barred_tokens]))

    @property
    def _drops_out(self) -> bool:
        return self.model.training and has_dropout(self.model)

    @property
    def packs(self) -> bool:
        """Whether states share the blocks that they have in common. Under dropout, each draws its own."""
        return can_pack(self.family) and not self._drops_out

    def on(self, model: PreTrainedModel) -> "Policy":
        """The same distribution under other weights."""
        return replace(self, model=model)

    def over_logits(
        self, reduce: Callable[..., tuple[Tensor, ...]], hidden: Tensor, *rest: Tensor
    ) -> tuple[Tensor, ...]:
        return over_logits(self.model.get_output_embeddings(), self.family.vocabulary, reduce, hidden, *rest)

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
        visible, read_from = frame.visible, frame.read_from
        if visible is None:
            visible = self.family.visible(frame, fed, keys, self.block_length)
            read_from = self.family.read_from(frame, self.block_length) if read_from is None else read_from
        ids, positions = frame.ids[:, fed], frame.positions[:, fed]
        selection = Selection.of(read, frame.real[:, fed] if frame.padded else None, frame.repeats)
        if read_from is not None:  # a column that only fills up the selection may point before those that are fed
            columns = read_from[:, fed].gather(1, selection.columns) - fed.start
            selection = replace(selection, columns=columns.clamp_(min=0))
        return self.guided(self.family.hidden(self.model, ids, positions, visible, selection, cache, self.ops))

    def guided(self, hidden: Tensor) -> Tensor:
        """With guidance, the second half of `hidden` is that of the rows whose prompt is masked."""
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
        # Not plain indexing, whose backward pass adds up repeats in an order that varies with the CPU's threads.
        return self.hidden(frame, union, fed, cache).index_select(0, order[place][read])

    def log_probs(
        self, states: States, entropy: Literal["logged", "trained"] | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """log π(target | state), and the entropy if asked, as (rows, canvas) that are 0 outside M. One forward pass."""
        hidden, targets = self.scored_hidden(states)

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
            values.new_zeros(states.scored.shape).masked_scatter(states.scored, values)
            for values in self.over_logits(reduce, hidden, targets)
        ]
        return spread[0], spread[1] if entropy else None

    def scored_hidden(self, states: States) -> tuple[Tensor, Tensor]:
        """Give what the head reads at each scored token, and those tokens. With none, a stub stands in for them."""
        if self._drops_out:  # its random numbers go by the layout, so a seeded run repeats only if no row is left out
            read = states.scored.clone()
            read[0, 0] = True
            hidden = self._plain_hidden(replace(states, scored=read), share=False)
            kept = states.scored[read] if states.scored.any() else slice(None)
            return hidden[kept], states.targets[read][kept]
        wanted = states.scored.any(dim=1).nonzero()[:, 0]
        fed = states.rows(wanted) if len(wanted) else states.stub()
        hidden = self._packed_hidden(fed) if can_pack(self.family) else self._plain_hidden(fed, share=True)
        return hidden, fed.targets[fed.scored]

    def _packed_hidden(self, states: States) -> Tensor:
        frame, cells = BlockTree(states, self.family, self.block_length).frame()
        cells, place = cells.unique(return_inverse=True)
        outputs = torch.zeros_like(frame.real).flatten().index_fill(0, cells, True).view_as(frame.real)
        return self.hidden(frame, outputs.roll(self.family.shift, dims=1)).index_select(0, place)

    def _plain_hidden(self, states: States, share: bool) -> Tensor:
        """With `share`, equal states run once."""
        place, distinct = None, states
        if share and len((equal := first_of_equal_rows(states.keys()))[0]) < len(states.canvas):
            distinct, place = states.rows(equal[0]), equal[1]
        frame = Frame.of(distinct.prompt_ids, distinct.prompt_mask, distinct.canvas)
        if states.synthetic:
            frame = self.family.noised(frame, distinct.targets, self.block_length)
        columns = frame.ids.shape[1]
        read = torch.nn.functional.pad(states.scored, (columns - states.scored.shape[1], 0))
        fed = slice(0, columns)
        if self.family.block_causal and not states.synthetic:  # nothing that is read sees the later blocks
            fed = slice(0, min(columns, int(read.any(dim=0).nonzero().max()) + self.block_length))
        return self.hidden(frame, read, fed) if place is None else self.shared_hidden(frame, read, place, fed)

    @torch.no_grad()
    def frozen_log_probs(self, states: States, batch_size: int) -> Tensor:
        """`log_probs` of any number of states, in passes of `batch_size` rows. Several states may share a row."""
        result = torch.zeros_like(states.canvas, dtype=torch.float32)
        wanted = states.scored.any(dim=1).nonzero()[:, 0]
        if not len(wanted):
            return result
        if self.packs:
            place = BlockTree(states.rows(wanted), self.family, self.block_length).row_numbers()
        else:
            _, place = first_of_equal_rows(states.rows(wanted).keys())
        for start in range(0, int(place.max()) + 1, batch_size):
            members = wanted[(place >= start) & (place < start + batch_size)]
            result[members] = self.log_probs(states.rows(members))[0]
        return result


class RoutedForward:
    """Lets a computation run as the model's `forward`, inside DDP's or DeepSpeed's wrapper and their hooks."""

    def __init__(self, forward: Callable[..., Any]) -> None:
        self.forward = forward

    def __call__(self, *args: object, papo_pass: Callable[[], Any] | None = None, **kwargs: object) -> Any:
        return self.forward(*args, **kwargs) if papo_pass is None else papo_pass()
