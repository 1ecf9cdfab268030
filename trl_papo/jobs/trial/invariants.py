"""What must hold of any sound run, measured on its first cycle. `trl-papo train --trial_run` prints the verdicts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from trl_papo.models.scoring.policy import Policy, States
from trl_papo.models.twin import whole
from trl_papo.sampling import Sampler, Trajectory
from trl_papo.sampling.cache_gap import STATES_A_CYCLE, token_gaps
from trl_papo.training.processes import Processes

# The most that two passes over the same tokens may differ, as a mean in nats a token, by the bytes of their numbers.
LARGEST_GAP = {4: 1e-3, 2: 0.25}


@dataclass(frozen=True)
class Invariant:
    """A claim about a run, with the figure that tests it. Without a figure, `meaning` says why none was taken."""

    claim: str
    figure: float | None
    meaning: str
    holds: bool = True

    @property
    def verdict(self) -> str:
        return "not checked" if self.figure is None else "ok" if self.holds else "FAILED"


def mean_within(claim: str, values: Tensor, limit: float, processes: Processes, absent: str) -> Invariant:
    """Judge the mean of all processes' values, one for each token. `absent` says why there may be none."""
    local = torch.tensor([[float(values.sum()), values.numel()]])
    total, count = processes.gather(local).sum(dim=0).tolist()
    if not count:
        return Invariant(claim, None, absent)
    figure = abs(total / count)
    return Invariant(claim, figure, f"nats a token, over {count:,.0f}; the limit is {limit:g}", figure <= limit)


def replay_gaps(sampler: Sampler, trajectory: Trajectory, batch_size: int) -> Tensor:
    """Give, for some committed tokens, the log-probability that the sampler gave less that which a replay gives."""
    return token_gaps(sampler, trajectory, STATES_A_CYCLE, batch_size, torch.Generator().manual_seed(0))


def padding_gaps(score: Callable[[Policy, States], Tensor], policy: Policy, states: States, pad_id: int) -> Tensor:
    """Score the fullest state alone with no padding, and then padded beside another. Give each token's difference."""
    fullest = int(states.scored.sum(dim=1).argmax())
    pair = states.rows(torch.tensor([fullest, len(states.canvas) - 1 - fullest], device=states.canvas.device))
    padded = replace(
        pair, prompt_ids=pad(pair.prompt_ids, (3, 0), value=pad_id), prompt_mask=pad(pair.prompt_mask, (3, 0))
    )
    one, real = pair.rows(slice(0, 1)), pair.prompt_mask[0].bool()
    alone = replace(one, prompt_ids=one.prompt_ids[:, real], prompt_mask=one.prompt_mask[:, real])
    return (score(policy, padded)[0] - score(policy, alone)[0])[one.scored[0]]


def sound_gradient(norms: list[float], any_advantage: bool) -> Invariant:
    """Judge the first update's gradient. In `fp16`, those that overflow and are skipped are left out of `norms`."""
    claim = "the gradient is finite and not zero"
    if not any_advantage:
        return Invariant(claim, None, "no state had an advantage")
    norm = norms[0] if norms else math.nan
    return Invariant(claim, norm, "its norm", 0 < norm < math.inf)


@torch.no_grad()
def reloading(model: nn.Module, load: Callable[[], None], processes: Processes) -> Invariant:
    """Erase the trained weights, have `load` bring them back, and count those that differ from what they were."""
    trained = [weight for weight in model.parameters() if weight.requires_grad]

    def digests(erase: bool) -> Tensor:
        sums = []
        for weight in trained:
            with whole([weight], writes=True):
                sums.append([float(weight.sum(dtype=torch.float64)), float(weight.abs().sum(dtype=torch.float64))])
                if erase:
                    weight.fill_(math.nan)
        return torch.tensor(sums, dtype=torch.float64)

    before = digests(erase=True)
    load()
    changed = int(processes.gather((digests(erase=False) != before).any(dim=1).sum()[None]).max())
    return Invariant("what was saved loads again", changed, f"of {len(trained):,} trained tensors differ", not changed)
