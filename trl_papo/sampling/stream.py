"""The denoising loop in which each row is at a block of its own, and a finished row's slot goes to the next prompt."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from trl_papo.models import Family, SpecialTokens
from trl_papo.models.families.blocks import BlockCausal
from trl_papo.models.layers.decoder import DecoderFamily
from trl_papo.models.layers.frame import Frame
from trl_papo.models.layers.window import Filling, Layout
from trl_papo.models.scoring.policy import Policy, first_of_equal_rows
from trl_papo.sampling.config import SamplingConfig
from trl_papo.sampling.ledger import Ledger
from trl_papo.sampling.loop import Denoiser, Job, Record
from trl_papo.sampling.schedule import Block
from trl_papo.sampling.small_step import Rules, Slots, View, Written, advance, commit, locate, look, take_step

STEPS_UNASKED = 4  # under a threshold, a GPU takes this many steps before the host asks where the rows stand
_OPEN_STEPS = 64  # the most that wait in the ledger
_KEYS = 32  # the attended columns are rounded to this, so that they seldom change


def has_small_steps(family: Family, config: SamplingConfig) -> bool:
    """Say whether rollouts feed one block a step, through layers and an attention rule that a window can serve."""
    rule = BlockCausal.visible if family.block_causal else Family.visible
    is_ours = type(family).hidden is DecoderFamily.hidden and type(family).visible is rule
    is_ours = is_ours and family.config._attn_implementation != "eager"
    is_plain = config.editing_threshold is None and not config.branches
    return is_ours and is_plain and (family.block_causal or config.kv_cache == "dual")


@dataclass
class _Seat:
    """Holds what the host knows of a slot."""

    row: int  # of the job
    is_new: bool = True
    is_live: bool = True
    block: int = 0
    left: int = 0  # the masks in that block
    done: int = 0  # and the tokens that have been written in it
    noise: torch.Generator | None = None


class Stream(Denoiser):
    """Denoises any number of rows in at most `job.batch_size` slots, by `Denoiser`'s rules.

    A row begins with a pass over all of its columns, and so does each block under the dual cache, and each step with no
    cache. All other steps are small.

    Given a batch size, a seed or a threshold, every row has noise of its own, so when it runs and beside whom changes
    no draw. Otherwise going apart gains nothing, and the rows keep *in step* and take the plain loop's random numbers.

    On a CPU the host asks after every step where the rows stand, which is free, and feeds nothing that is not needed.
    Elsewhere it asks once a block, or under a threshold every few steps.
    """

    refills = True

    def __init__(
        self,
        policy: Policy,
        special: SpecialTokens,
        config: SamplingConfig,
        job: Job,
        generator: torch.Generator | None,
    ) -> None:
        super().__init__(policy, special, config, job, generator)
        self._asks_freely = self.tokens.is_cpu
        self._todo = self.masked if job.whole_canvas else self.masked & ~self._settled(job.blocks[0])[:, None]
        self._waiting = deque(self._todo.any(dim=1).nonzero()[:, 0].tolist())
        self._capacity = min(job.batch_size or len(self._waiting), len(self._waiting))
        self._seats: list[_Seat] = []
        self._view: View | None = None  # of the steps within a block
        self._attended: tuple[slice, list[tuple[Tensor, ...]]] | None = None
        self._ledger = Ledger(job.record is not Record.NOTHING)

        size, device = policy.block_length, self.tokens.device
        span = len(job.blocks) * size  # a short last block is filled up
        self._start = self._width(max(self.offset, size) + span) - span  # the span's first column in a slot
        self._margins = self._start - self.offset, span - self.tokens.shape[1]
        self._first_real = (self.frame.real.int().argmax(dim=1) + self._margins[0]).tolist()
        quotas = [(self._quota_by_progress(block) + [0] * size)[: size + 1] for block in job.blocks]
        self._rules = Rules(
            self.policy,
            config,
            columns=torch.arange(self._start, self._start + span, device=device).view(-1, size),
            quotas=torch.tensor(quotas, device=device),
            parts=self._parts(Block(0, size, 1)),
            barred=self.barred,
            last_ids=self.last_ids,
            ending_ids=None if job.whole_canvas else self.stop_ids,
        )
        lanes = self._capacity * self._rules.lanes
        self._filling = None if self.cache is None else Filling(lanes, self._start + span, self._buffer)
        self._is_random = bool(config.temperature) or config.remasking == "random"
        self._in_step = job.batch_size is None and job.seed is None and config.confidence_threshold is None
        self._seed = job.seed or 0
        if job.seed is None and self._is_random and not self._in_step:
            self._seed = int(torch.randint(2**62, (), generator=generator, device=device))

    def run(self, on_step: Callable[[Denoiser], None] | None = None) -> None:
        self._on_step, self._layout = on_step, cache(self._new_layout)
        while self._reseat():
            live = {slot: seat for slot, seat in enumerate(self._seats) if seat.is_live}
            reopens = not self.policy.family.block_causal
            opening = [n for n, seat in live.items() if seat.is_new or not self._filling or (reopens and not seat.left)]
            first = next(iter(live.values()))
            if opening:
                self._renew_noise(first.block + (not first.is_new))
                self._take_whole_step(opening)
            else:
                for advances in self._small_steps(list(live.values())):
                    self._renew_noise(first.block)
                    self._note(self._seated, self._take_small_step(advances))
            self._ask()
        self._settle()
        del self._layout  # it refers to this object, whose buffers must not wait for the garbage collector
        self._filling = self._view = self._attended = None

    def records(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        predictions, entropy = self._blank_records(columns)
        self._ledger.fill(predictions, entropy, columns[:, 0], self.steps)
        return predictions, entropy

    # What a compiled stream does otherwise.

    def _width(self, needed: int) -> int:
        return needed

    def _buffer(self, name: str, shape: tuple[int, ...], like: Tensor) -> Tensor:
        return like.new_zeros(shape)  # a mask cannot hide a NaN

    def _slot_count(self, live: int) -> int:
        return live

    # Who is in which slot.

    def _ask(self) -> None:
        """Wait for the device, and learn where each row stands."""
        slots, columns = self._slots, self._rules.columns[self._slots.block]
        left, size = (each.gather(1, columns).sum(dim=1) for each in (slots.todo, slots.in_canvas))
        facts = torch.stack([slots.todo.any(dim=1), slots.block, left, size - left])
        for seat, *known in zip(self._seats, *facts.tolist(), strict=True):
            seat.is_new, (seat.is_live, seat.block, seat.left, seat.done) = False, known
        if len(self._ledger.open) >= _OPEN_STEPS:
            self._settle()

    def _reseat(self) -> bool:
        """Give free slots to waiting rows, and move the last rows into those that stay free. Say if any row is left."""
        seats = self._seats = self._seats or [_Seat(0, is_live=False)] * self._capacity
        if not (free := [slot for slot, seat in enumerate(seats) if not seat.is_live]):
            return bool(seats)
        if taken := free[: len(self._waiting)]:
            for slot in taken:
                seats[slot] = _Seat(self._waiting.popleft())
            self._admit(taken)
        if not (live := sum(seat.is_live for seat in seats)):
            return False
        count = self._slot_count(live)
        sources = [slot for slot in range(count, len(seats)) if seats[slot].is_live]
        for source, target in zip(sources, free[len(taken) :], strict=False):
            seats[target] = seats[source]
            for tensor in (*self._all_slots, *(each.unflatten(0, (self._capacity, -1)) for each in self._cached)):
                tensor[target] = tensor[source]
        del seats[count:]
        self._slots = Slots(*(tensor[:count] for tensor in self._all_slots))
        self._seated = self.steps.new_tensor([seat.row for seat in seats])
        self._view = self._attended = None
        return True

    @property
    def _cached(self) -> list[Tensor]:
        return self._filling.cached if self._filling else []

    def _draw(self, slots: list[int], shape: tuple[int, ...]) -> Tensor:
        """Draw uniform numbers for the row in each of these slots, from that row's own generator."""
        seats, device = [self._seats[slot] for slot in slots], self.tokens.device
        for seat in seats:
            seat.noise = seat.noise or torch.Generator(device).manual_seed((self._seed + seat.row) % 2**63)
        return torch.stack([torch.rand(shape, generator=seat.noise, device=device) for seat in seats])

    def _renew_noise(self, block: int) -> None:
        """Give rows that are in step the numbers that the plain loop would draw for its next step in this block."""
        if not (self._in_step and self._is_random):
            return
        noise, size = self._slots.noise.flatten(1, 3), self.job.blocks[block].stop - self.job.blocks[block].start
        if self.config.temperature:
            noise[:, : self.tokens.shape[1], :2] = self._uniform(*self.tokens.shape, 2)[self._seated]
        if self.config.remasking == "random":
            self._slots.noise[..., :size, 2] = self._uniform(len(self.tokens), size)[self._seated, None, None]

    def _admit(self, slots: list[int]) -> None:
        rows, frame, size = [self._seats[slot].row for slot in slots], self.frame, self.policy.block_length
        index, shape = self.steps.new_tensor(rows), (len(self.job.blocks), size + 1, size, 3)
        if self._is_random and not self._in_step:
            noise = self._draw(slots, shape)
        else:
            noise = self.confidence.new_zeros((len(rows), len(self.job.blocks) * self._is_random, 1, size, 3))
        spans = (pad(each[index], (self.offset, 0)) for each in (self.job.in_canvas, self._todo))
        wholes = (each[index] for each in (frame.ids, frame.positions, frame.real, frame.in_prompt))
        new = Slots._make([*(pad(each, self._margins) for each in (*wholes, *spans)), torch.zeros_like(index), noise])
        if len(slots) == self._capacity:
            self._all_slots = Slots(*(self._buffer(name, each.shape, each) for name, each in new._asdict().items()))
        for whole, part in zip(self._all_slots, new, strict=True):
            whole[self.steps.new_tensor(slots)] = part

    # The steps.

    def _take_whole_step(self, opening: list[int]) -> None:
        """Feed the rows in these slots from their first token on. Rows that are equal run once."""
        rules, index = self._rules, self.steps.new_tensor(opening)
        slots = Slots(*(tensor[index] for tensor in self._slots))
        advance(rules, slots)
        place, firsts = locate(rules, slots), {self._first_real[self._seats[slot].row] for slot in opening}
        is_causal, end = self.policy.family.block_causal, slots.ids.shape[1] - self._margins[1]
        fed, stops = slice(min(firsts), int(place.columns.max()) + 1 if is_causal else end), place.columns[:, -1:] + 1
        looks_ahead = not is_causal and self.job.record is not Record.NOTHING
        read = slots.todo & (looks_ahead | (torch.arange(slots.ids.shape[1], device=index.device) < stops))

        ids, positions, real, in_prompt = (tensor[:, fed] for tensor in slots[:4])
        first, same = first_of_equal_rows(torch.cat([ids, real, in_prompt], dim=1))
        if self._filling:
            lanes = torch.arange(rules.lanes, device=index.device)[:, None]
            self._filling.aim((index * rules.lanes + lanes).flatten(), (same + lanes * len(first)).flatten(), fed)
        frame = Frame(ids, real, in_prompt, positions, padded=len(firsts) > 1).rows(first)
        hidden = self.policy.shared_hidden(frame, read[:, fed], same, None, self._filling)

        uniform = None
        if place.noise is not None:
            span = slots.noise.flatten(1, 3) if self._in_step else self._draw(opening, (rules.columns.numel(), 3))
            uniform = pad(span, (0, 0, self._start, 0))
            uniform.scatter_(1, place.columns[..., None].expand_as(place.noise), place.noise)
        guess, confidence = torch.zeros_like(slots.ids), torch.zeros_like(slots.ids, dtype=torch.float32)
        latest = [guess, confidence, torch.full_like(confidence, torch.nan)]
        latest += [guess.clone()] * self.config.greedy_predictions
        self._sample_into(tuple(latest), hidden, read, uniform, stops)
        written = commit(rules, slots, place, [each.gather(1, place.columns) for each in latest])
        for whole, part in zip(self._slots[:-1], slots, strict=False):
            whole[index] = part
        self._view, ahead = None, None
        if looks_ahead and self.job.record is not Record.BLOCK:
            recorded, entropy = (
                latest[3 * self.config.greedy_predictions],
                latest[2].scatter_(1, place.columns, torch.nan),
            )
            ahead = recorded[:, self._start : end].int(), entropy[:, self._start : end].clone()
        self._note(self._seated[index], written, ahead)

    def _small_steps(self, live: list[_Seat]) -> list[bool]:
        """List the steps to take before the host asks again, by whether rows leave their finished blocks in them."""
        live = ([seat for seat in live if seat.left] or live) if self._in_step else live
        is_causal, advances = self.policy.family.block_causal, not all(seat.left for seat in live)
        if self._asks_freely:
            return [advances]
        if self.config.confidence_threshold is not None:
            return [advances] + [is_causal] * (STEPS_UNASKED - 1)
        needed = [self.job.blocks[seat.block].steps_for(seat.done, seat.left) for seat in live]
        # A block model's rows wait for each other, so that only one step of a block feeds two.
        return [advances] + [False] * ((max if is_causal else min)(needed) - 1)

    def _take_small_step(self, advances: bool) -> Written:
        if advances:
            advance(self._rules, self._slots)
            self._view = None
        view = self._view or self._look(advances)
        self._view = None if advances else view
        return take_step(self._rules, self._slots, view, only_masks=self._asks_freely)

    def _look(self, advances: bool) -> View:
        """Aim a pass that attends only to the columns that some row can see before the host next asks."""
        seats, size, stop = self._seats, self.policy.block_length, self._slots.ids.shape[1]
        if self.policy.family.block_causal:
            blocks = max(seat.block for seat in seats) + 1 + (advances if self._asks_freely else STEPS_UNASKED)
            stop = min(stop, -(-(self._start + blocks * size) // _KEYS) * _KEYS)
        seen = slice(min(self._first_real[seat.row] for seat in seats), stop)
        if self._attended is None or self._attended[0] != seen:
            cached = [layer[: len(seats) * self._rules.lanes] for layer in self._cached]
            self._attended = seen, [(layer, *layer[:, :, seen].chunk(2, dim=1)) for layer in cached]
        moving = tuple(not seat.left for seat in seats) if advances and self._asks_freely else ()
        is_usual = len(set(moving)) < 2
        layout = (self._layout if is_usual else self._new_layout)(len(seats), advances, moving)
        return look(self._rules, self._slots, self._attended[1], seen, layout)

    def _new_layout(self, count: int, advances: bool, moving: tuple[bool, ...]) -> Layout:
        """Lay out a pass. If it is known which rows are `moving` on, the others do not feed their finished block."""
        rules, size, fed = self._rules, self.policy.block_length, None
        if moving:
            # The finished block may predict the first token, and a quota of one commits just that.
            needs_one = self.policy.family.leads and self.job.blocks[0].quotas[0] == 1
            is_unread = needs_one and self.job.record is Record.NOTHING
            halves = torch.tensor([[moves, not (moves and is_unread)] for moves in moving])
            fed = halves.repeat_interleave(size, dim=1).repeat_interleave(rules.lanes, dim=0)
        cached = self._cached[0][: count * rules.lanes]
        return Layout.of(cached, rules.lead(advances) + size, self.policy.model.sharing, fed)

    # The results.

    def _note(self, rows: Tensor, written: Written, ahead: tuple[Tensor, Tensor] | None = None) -> None:
        self._ledger.note(rows, written, ahead)
        if self._on_step is not None:
            self._settle()
            self._on_step(self)

    def _settle(self) -> None:
        if not self._ledger.open:
            return
        rows, steps, written = self._ledger.settle(self.steps, self._start)
        self._check_finite(written.confidence)
        chosen = written.chosen.nonzero()[:, 0]
        cells = rows[chosen], written.columns[chosen]
        self.tokens[cells], self.confidence[cells] = written.guess[chosen], written.confidence[chosen]
        self.commit_step[cells], self.masked[cells] = steps[chosen], False
