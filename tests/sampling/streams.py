"""What the tests of streams share."""

import torch

from tests.tiny import FAMILIES, FURTHER, PROMPTS, end_of_turn, favour, sharpness
from trl_papo import SamplingConfig, load_model
from trl_papo.sampling import Sampler
from trl_papo.sampling.loop import Denoiser
from trl_papo.sampling.stream import Stream
from trl_papo.sampling.trajectory import within_blocks

DECODERS = [name for name in FAMILIES + FURTHER if name != "bert"]
SIZES = {"max_completion_length": 14, "block_length": 4, "diffusion_steps": 14, "kv_cache": "dual", "temperature": 0.8}


class InStep(Denoiser):
    """The plain loop, given the random numbers that a stream gives each row's block."""

    def _predict(self, block, working, opening):
        size, columns = self.policy.block_length, slice(block.start, block.stop)
        shape, self.noise = (len(self.job.blocks), size + 1, size, 3), torch.rand((*self.tokens.shape, 3))
        for row, progress in enumerate((self.job.in_canvas & ~self.masked)[:, columns].sum(dim=1)):
            own = torch.rand(shape, generator=torch.Generator().manual_seed(self.job.seed + row))
            self.noise[row, columns] = own[block.start // size, progress, : block.stop - block.start]
        super()._predict(block, working, opening)

    def _uniform(self, *shape):
        return self.noise

    def _order_noise(self, block):
        return self.noise[:, block.start : block.stop, 2] if self.config.remasking == "random" else None


class AsOnAGPU(Stream):
    def run(self, on_step=None):
        self._asks_freely = False
        super().run(on_step)


def stopping(checkpoint):
    model = load_model(checkpoint)
    return favour(model, end_of_turn(model), 2.0 * sharpness(model))


def roll_out(model, denoiser=None, prompts=PROMPTS * 2, batch_size=None, options=None, **settings):
    sampler = Sampler(model, SamplingConfig(**SIZES | settings), batch_size=batch_size)
    return sampler.rollout(prompts, denoiser=denoiser, **{"seed": 5} | (options or {}))


def assert_same(first, second):
    """Beyond a step's block the plain loop has other noise than a stream, so there only entropies are compared."""
    for name in ("tokens", "commit_step", "steps"):
        assert torch.equal(getattr(first, name), getattr(second, name)), name
    written = first.completion_mask
    torch.testing.assert_close(first.confidence[written], second.confidence[written], atol=1e-4, rtol=0)
    torch.testing.assert_close(first.entropy, second.entropy, equal_nan=True, atol=1e-4, rtol=0)
    inside = ~within_blocks(first, 4).entropy.isnan() if first.entropy.numel() else ...
    assert torch.equal(first.predictions[inside], second.predictions[inside])


def passes(model, work):
    """Count the tokens of each pass."""
    counts = []
    with model.get_input_embeddings().register_forward_hook(lambda _, ids, __: counts.append(ids[0].numel())):
        work()
    return counts
