"""Which columns each block has, and how many tokens each of its steps commits."""

from dataclasses import dataclass
from itertools import accumulate


@dataclass(frozen=True)
class Block:
    start: int
    stop: int
    steps: int

    @property
    def quotas(self) -> list[int]:
        """Tokens committed at each step. What does not divide goes to the first steps, as in LLaDA's sampler."""
        base, extra = divmod(self.stop - self.start, self.steps)
        return [base + (step < extra) for step in range(self.steps)]

    @property
    def quota_by_progress(self) -> list[int]:
        """For 0, 1, ... tokens of the block already committed, how many the next step commits."""
        marks = list(accumulate(self.quotas))
        return [next((mark - done for mark in marks if mark > done), 0) for done in range(marks[-1] + 1)]

    def steps_for(self, done: int, left: int) -> int:
        """Count the steps that fill the masks that are `left` after `done` tokens. With none left, a block is new."""
        return 1 + sum(done < mark < done + left for mark in accumulate(self.quotas)) if left else self.steps


def split_canvas(canvas: int, block_length: int, steps: int) -> list[Block]:
    """Blocks from left to right, the last perhaps shorter, that share exactly `steps` in proportion to their size."""
    starts = range(0, canvas, block_length)
    blocks, left = [], steps
    for index, start in enumerate(starts):
        stop = min(start + block_length, canvas)
        fair = -(-left * (stop - start) // (canvas - start))
        own = min(fair, left - (len(starts) - index - 1))  # every later block needs a step
        blocks.append(Block(start, stop, own))
        left -= own
    return blocks


def whole_blocks(columns: int, block_length: int, canvas: int, steps: int) -> list[Block]:
    """Equal blocks, for a model that always denoises a block whole. Each gets its share of `steps`, rounded up."""
    share = -(-steps * block_length // canvas)
    return [Block(start, start + block_length, share) for start in range(0, columns, block_length)]
