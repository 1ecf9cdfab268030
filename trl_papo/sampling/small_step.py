"""One small step: it feeds each row's block through the cache, draws tokens, and commits some.

A block model and the dual cache take mostly such steps, and on a GPU launching their kernels can take longer than
running them. So all that a step needs stands on the device, in buffers that it changes in place. It has no shape that
depends on the data and never waits for the host, and so `steady_step` can be one CUDA graph. A row that has finished
its block is fed too, and stays as it is.

Under guidance a row has two *lanes* in the cache, next to each other: with its prompt, and with its prompt masked.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from trl_papo.models.layers.window import Layout, Window
from trl_papo.models.scoring.head import chunk_count
from trl_papo.models.scoring.policy import Policy
from trl_papo.sampling.commit import by_quota, priorities
from trl_papo.sampling.config import SamplingConfig
from trl_papo.sampling.predict import predictor


class Slots(NamedTuple):
    """Holds the rows that are being denoised. The first six have the shape (slots, columns), and end with the span."""

    ids: Tensor
    positions: Tensor
    real: Tensor
    in_prompt: Tensor
    in_canvas: Tensor
    todo: Tensor  # the masks that will be filled in. A row that has ended has none
    block: Tensor  # (slots,): the number of the row's block
    noise: Tensor  # (slots, blocks, 1 or tokens written in the block, block length, 3): for a draw, and for an order


class Rules(NamedTuple):
    """Holds what is the same for all of a job's rows and steps."""

    policy: Policy
    config: SamplingConfig
    columns: Tensor  # (blocks, block length)
    quotas: Tensor  # (blocks, tokens written in the block)
    parts: Tensor | None
    barred: Tensor
    last_ids: Tensor | None
    ending_ids: Tensor | None  # the stop tokens, unless the whole canvas is wanted

    @property
    def lanes(self) -> int:
        return 2 if self.policy.cfg_scale else 1

    def lead(self, advances: bool) -> int:
        """Count the columns that are fed before the block. A step that advances also caches the finished block."""
        family = self.policy.family
        return self.policy.block_length * advances if family.block_causal else family.shift


class Place(NamedTuple):
    """Says where each row stands in its block. All but the quota have the shape (slots, block length, ...)."""

    columns: Tensor
    candidates: Tensor
    quota: Tensor
    noise: Tensor | None


class Written(NamedTuple):
    """Records a step, in tensors of shape (slots, block length) that have a meaning only at the candidates."""

    columns: Tensor
    candidates: Tensor
    chosen: Tensor
    guess: Tensor
    confidence: Tensor
    entropy: Tensor
    recorded: Tensor


class View(NamedTuple):
    """Holds what a pass needs that changes only when a row moves on."""

    window: Window
    slots: Tensor  # (tokens,), as the next two
    positions: Tensor
    unprompted: Tensor | None
    outputs: Tensor  # (slots, block length, lanes): the token whose output predicts each position


def advance(rules: Rules, slots: Slots) -> None:
    """Move each row to the first block in which it has something to do."""
    first = slots.todo[:, -rules.columns.numel() :].byte().argmax(dim=1)
    slots.block.copy_(first // rules.policy.block_length)


def look(rules: Rules, slots: Slots, layers: list[tuple[Tensor, ...]], seen: slice, layout: Layout) -> View:
    """Aim a pass at the rows' blocks. `layers` are as a `Window` takes them, with keys of the columns `seen`."""
    policy, lanes, size, width = rules.policy, rules.lanes, rules.policy.block_length, layout.of_cell.shape[1]
    starts, owners = rules.columns[slots.block, :1], layout.rows // lanes if lanes > 1 else layout.rows
    columns, visible = starts.take(owners) + (layout.places + (size - width)), slots.real[:, None, seen]
    if policy.family.block_causal:
        ends = starts + size
        if width > size:  # the finished block does not see the new one
            finished = starts.expand(-1, size)
            if policy.family.causal_context:
                finished = starts + torch.arange(1 - size, 1, device=starts.device)
            ends = torch.cat([finished, ends.expand(-1, size)] * policy.model.sharing, dim=1)
        visible = visible & (torch.arange(slots.real.shape[1], device=starts.device)[seen] < ends[..., None])
    dtype = layers[0][0].dtype
    mask = visible.new_full(visible.shape, torch.finfo(dtype).min, dtype=dtype).masked_fill_(visible, 0)[:, None]
    # A token that a shift would read from before the window was committed in its block's first step.
    reading = torch.arange(width - size - policy.family.shift, width - policy.family.shift, device=starts.device)
    if policy.family.causal_context:
        reading[0] -= 1
    outputs = layout.of_cell.view(-1, lanes, width).mT[:, reading.clamp_(min=0)]
    unprompted = slots.in_prompt[owners, columns] & (layout.rows % 2 == 1) if lanes > 1 else None
    window = Window(layers, layout, columns, mask.repeat_interleave(lanes, dim=0) if lanes > 1 else mask)
    return View(window, owners, slots.positions[owners, columns], unprompted, outputs)


def locate(rules: Rules, slots: Slots) -> Place:
    columns = rules.columns[slots.block]
    candidates = slots.todo.gather(1, columns)
    progress = (slots.in_canvas.gather(1, columns) ^ candidates).sum(dim=1)
    noise = None
    if slots.noise.numel():
        when = progress if slots.noise.shape[2] > 1 else 0
        noise = slots.noise[torch.arange(len(columns), device=columns.device), slots.block, when]
    return Place(columns, candidates, rules.quotas[slots.block, progress], noise)


def commit(rules: Rules, slots: Slots, place: Place, drawn: list[Tensor]) -> Written:
    """Write some of what `predictor` has drawn for the block, and end each row whose completion is then settled."""
    (columns, candidates, quota, noise), (guess, confidence, entropy, *likeliest) = place, drawn
    order = noise[..., 2] if noise is not None and rules.config.remasking == "random" else None
    priority = priorities(confidence, guess, order, rules.last_ids)
    chosen = by_quota(priority, candidates, quota, rules.config, rules.parts)
    slots.ids.scatter_(1, columns, torch.where(chosen, guess, slots.ids.gather(1, columns)))
    slots.todo.scatter_(1, columns, candidates ^ chosen)
    if rules.ending_ids is not None:
        stops = torch.isin(slots.ids, rules.ending_ids) & slots.in_canvas
        slots.todo.masked_fill_((stops > slots.todo.cumsum(dim=1)).any(dim=1, keepdim=True), False)
    return Written(columns, candidates, chosen, guess, confidence, entropy, likeliest[0] if likeliest else guess)


def take_step(rules: Rules, slots: Slots, view: View, only_masks: bool = False) -> Written:
    """Take a step. `only_masks` keeps written positions from the head, for which the host must wait."""
    policy, place = rules.policy, locate(rules, slots)
    ids = slots.ids[view.slots, view.window.columns]
    ids = ids if view.unprompted is None else ids.masked_fill(view.unprompted, policy.mask_id)
    hidden = policy.model.window_hidden(ids, view.positions, view.window, policy.ops)

    def at_read(tensor: Tensor) -> Tensor:
        return tensor[place.candidates] if only_masks else tensor.flatten(0, 1)

    hidden = policy.guided(hidden[at_read(view.outputs).T.flatten()])
    uniform = hidden if place.noise is None else at_read(place.noise)
    predict, head = predictor(policy, rules.config, rules.barred), policy.model.get_output_embeddings()
    if (count := chunk_count(hidden, policy.family.config.vocab_size)) == 1:
        drawn = list(predict(policy.ops.project(head, hidden).float(), uniform))
    else:
        parts = zip(hidden.chunk(count), uniform.chunk(count), strict=True)
        chunks = [predict(policy.ops.project(head, part).float(), noise) for part, noise in parts]
        drawn = [torch.cat(each) for each in zip(*chunks, strict=True)]
    if not only_masks:
        return commit(rules, slots, place, [each.view_as(place.columns) for each in drawn])
    numbers = place.candidates.flatten().cumsum(dim=0).sub_(1).view_as(place.columns)
    return commit(rules, slots, place, [each[numbers] for each in drawn])


def steady_step(rules: Rules, slots: Slots, cached: list[Tensor], advances: bool) -> Written:
    """Take a whole step of fixed shape. With `advances`, a block model's rows first leave their finished blocks."""
    if advances:
        advance(rules, slots)
    layout = Layout.of(cached[0], rules.lead(advances) + rules.policy.block_length, rules.policy.model.sharing)
    layers = [(layer, *layer.chunk(2, dim=1)) for layer in cached]
    return take_step(rules, slots, look(rules, slots, layers, slice(None), layout))
