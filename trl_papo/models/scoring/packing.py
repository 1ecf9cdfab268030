"""Lays a block model's states out so that what they have in common is fed once.

A block's keys and values depend only on it and the blocks before it. So states form a tree of blocks: a group shares
its prompt, a rollout's states share its finished blocks, and each adds the blocks that it scores. A token attends to
its own block and that block's ancestors. One row holds one rollout's part of the tree.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from trl_papo.models.families.blocks import BlockCausal
from trl_papo.models.families.family import Family
from trl_papo.models.layers.frame import Frame
from trl_papo.models.scoring.states import States

Ids = tuple[int, ...]  # a prompt's are stored as ~id, because guidance tells them from the canvas's


def can_pack(family: Family) -> bool:
    """Not where a family has an attention rule of its own."""
    rules = ("visible", "noised", "places", "read_from")
    return family.flexible_attention and all(
        getattr(type(family), rule, None) is getattr(BlockCausal, rule) for rule in rules
    )


@dataclass(eq=False)
class _Block:
    ids: Ids = ()
    position: int = 0
    children: dict[Ids, "_Block"] = field(default_factory=dict)
    # It and its descendants have the numbers from `number` up to, and without, `limit`.
    number: int = 0
    limit: int = 0

    def then(self, ids: Ids) -> "_Block":
        if ids not in self.children:
            self.children[ids] = _Block(ids, self.position + len(self.ids))
        return self.children[ids]


@dataclass(eq=False)
class _Row:
    columns: dict[_Block, int] = field(default_factory=dict)  # where each block begins
    width: int = 0

    def lacking(self, blocks: dict[_Block, None]) -> list[_Block]:
        return [block for block in blocks if block not in self.columns]


class BlockTree:
    """Of states that each score something. It is built on the host, where it costs a GPU one wait."""

    @torch.compiler.disable
    def __init__(self, states: States, family: Family, block_length: int) -> None:
        self._family, self._block_length, self._device = family, block_length, states.canvas.device
        self._root = _Block()
        self._outputs: list[list[tuple[_Block, int]]] = []  # for each state's scored tokens: a block, a place in it
        self._row_of: list[_Row] = []
        rollouts: dict[tuple[Ids, Ids], list[_Row]] = {}
        tensors = states.prompt_ids, states.prompt_mask, states.canvas, states.targets, states.scored
        for ids, real, canvas, targets, scored in zip(*(tensor.tolist() for tensor in tensors), strict=True):
            prompt = tuple(~id_ for id_, is_real in zip(ids, real, strict=True) if is_real)
            blocks = self._add(prompt, tuple(canvas), tuple(targets if states.synthetic else canvas), scored)
            rows = rollouts.setdefault((prompt, tuple(targets)), [_Row()])
            longest = len(prompt) + 2 * (len(canvas) + block_length)  # any one state fits
            if rows[-1].width + sum(len(block.ids) for block in rows[-1].lacking(blocks)) > longest:
                rows.append(_Row())
            self._row_of.append(row := rows[-1])
            for block in row.lacking(blocks):
                row.columns[block], row.width = row.width, row.width + len(block.ids)
        self._rows = {row: n for n, row in enumerate(row for key in sorted(rollouts) for row in rollouts[key])}

    def _add(self, prompt: Ids, canvas: Ids, context: Ids, scored: list[bool]) -> dict[_Block, None]:
        """The blocks that a state needs. Each that it scores follows the earlier blocks of `context`."""
        size, family = self._block_length, self._family
        lead = -len(prompt) % size if family.blocks_from_prompt_end else 0
        masked, finished = prompt + canvas, prompt + context

        def block_of(sequence: Ids, number: int) -> Ids:
            return sequence[max(0, number * size - lead) : (number + 1) * size - lead]

        trunk, outputs = [self._root], []
        for token in (place for place, is_scored in enumerate(scored, len(prompt)) if is_scored):
            crosses = family.leads and not (token + lead) % size  # a rollout asks a finished block for the next token
            output = token - (family.shift or crosses)
            number = (output + lead) // size
            while len(trunk) <= number:
                trunk.append(trunk[-1].then(block_of(finished, len(trunk) - 1)))
            block = trunk[number].then(block_of(finished if crosses else masked, number))
            outputs.append((block, output - block.position))
        self._outputs.append(outputs)
        return dict.fromkeys([*trunk[1:], *(block for block, _ in outputs)])

    def _number_blocks(self) -> None:
        order, waiting = [], [self._root]
        while waiting:
            order.append(block := waiting.pop())
            block.number = len(order)
            waiting.extend(block.children.values())
        for block in reversed(order):
            block.limit = max((child.limit for child in block.children.values()), default=block.number + 1)

    def row_numbers(self) -> Tensor:
        """Each state's row. Rows with one prompt are next to each other."""
        return torch.tensor([self._rows[row] for row in self._row_of], device=self._device)

    @torch.compiler.disable
    def frame(self) -> tuple[Frame, Tensor]:
        """And for each scored token, in order, the output that predicts it, as an index into the flattened frame."""
        self._number_blocks()
        width, first = max(row.width for row in self._rows), dict[_Block, int]()
        mask = self._family.config.mask_token_id if self._family.causal_context else None
        cells: list[tuple[int, ...]] = []
        for row in self._rows:
            for block in row.columns:
                back = len(cells) - first.setdefault(block, len(cells))
                shared = back, block.number, block.limit, mask in block.ids
                cells += [(id_, n, *shared) for n, id_ in enumerate(block.ids, block.position)]
            cells += [(0,) * 6] * (width - row.width)
        table = torch.tensor(cells, device=self._device).view(len(self._rows), width, -1)
        ids, positions, repeats, numbers, limits, is_open = table.unbind(dim=2)
        visible = (numbers[:, None, :] <= numbers[:, :, None]) & (numbers[:, :, None] < limits[:, None, :])
        if self._family.causal_context:
            visible &= is_open.bool()[..., None] | (positions[:, None, :] <= positions[:, :, None])
        frame = Frame(torch.where(ids < 0, ~ids, ids), limits > 0, ids < 0, positions, True, visible, repeats=repeats)
        outputs = [first[block] + place for outputs in self._outputs for block, place in outputs]
        return frame, torch.tensor(outputs, device=self._device)


def own_blocks(states: States, family: Family, block_length: int, per_rollout: int) -> Tensor:
    """How many blocks each state adds to its rollout's finished ones, at most: (rollouts, states of each)."""
    width = states.canvas.shape[1]
    shared = family.shared_with_prompt(states.prompt_mask.sum(dim=1, keepdim=True), block_length)
    blocks = (shared + torch.arange(width, device=shared.device)) // block_length
    own = states.scored if states.synthetic else states.scored | (states.canvas != states.targets)
    counts = blocks.masked_fill(~states.scored, -1).amax(dim=1) - blocks.masked_fill(~own, width).amin(dim=1) + 1
    prompts = states.prompt_ids.unflatten(0, (-1, per_rollout))
    other_prompt = (prompts != prompts[:, :1]).any(dim=2).any(dim=1, keepdim=True)  # then nothing is shared
    return counts.clamp(min=0).view(-1, per_rollout).masked_fill(other_prompt, width)
