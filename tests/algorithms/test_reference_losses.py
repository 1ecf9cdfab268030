"""Advantages, weights and losses against what the methods' own code gives. Every size and setting is the file's."""

import json
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from tests.algorithms.support import MASK, algorithm, rollouts_of
from trl_papo.algorithms.advantages import step_advantages
from trl_papo.algorithms.justgrpo import standardised
from trl_papo.training.batches import Cycle
from trl_papo.training.processes import Processes
from trl_papo.training.rewards import Outcomes

FILE = Path(__file__).with_name("losses.json")  # measured with the authors' code, on random inputs
OURS = {name: name for name in ("justgrpo", "espo", "spg", "wd1", "coupled_grpo", "gdpo", "tracerl", "agrpo")}
OURS |= {"tracerl_block": "tracerl", "d2_stepmerge": "d2"}
CASES = [case for case in json.loads(FILE.read_text()) if case["method"] in OURS]


def by_state(case, key):
    """From the file's (K, B, L) to our (B · K, L)."""
    return torch.tensor(case[key]).transpose(0, 1).flatten(0, 1) if key in case else None


def states_of(method, case):
    """The method's own states. Only its random draws are replaced, by the file's."""
    count, size, length = torch.tensor(case["masked"]).shape
    masked, settings = by_state(case, "masked").bool(), case["settings"]
    rollouts = rollouts_of(
        case["lengths"],
        case.get("commit_step", [list(range(length))] * size),
        count,
        case.get("entropies"),
        trained=torch.tensor(True) if method.scores_padding or method.name == "justgrpo" else None,
        block_length=settings.get("block_length", 1),
        block_causal=case["method"] == "tracerl_block",
    )
    if "shrink" in settings:  # a last merged step may be short
        rollouts = replace(rollouts, diffusion_steps=count * settings["shrink"])
    if method.name in ("espo", "gdpo"):
        return rollouts, method.under(rollouts, masked)
    if method.name == "coupled_grpo":
        return rollouts, method.under(rollouts, masked[1::3], torch.full((size,), settings["t"]))
    if method.name == "spg":
        return rollouts, rollouts.masking(masked)
    if method.name == "agrpo":
        steps = rollouts.trajectory.commit_step[rollouts.rows]
        return rollouts, method.at(rollouts, steps.masked_fill(~masked, steps.max()).amin(dim=1))
    states = method.states(rollouts)
    if method.name == "tracerl":  # the file has a rollout's empty rows last
        states = states.rows((2 * rollouts.rows + ~states.scored.any(dim=1)).argsort(stable=True))
    return rollouts, states


def test_every_method_has_a_case():
    assert {case["method"] for case in CASES} == set(OURS)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["method"])
def test_the_loss_and_its_gradient_are_the_authors(case):
    settings, group, size = case["settings"], case["group_size"], len(case["rewards"])
    named = {"beta": "beta", "gamma": "spg_gamma", "omega": "spg_omega"}
    method = algorithm(OURS[case["method"]], **{named[key]: settings[key] for key in named if key in settings})

    rewards = Outcomes(torch.tensor(case["rewards"])[:, None], None).by_group(group)[:, None]
    centred = step_advantages(rewards, torch.ones(1)).view(-1, group, 1)
    advantages = method.within_groups(centred)
    stated = {"justgrpo": standardised(centred), "wd1": centred}.get(method.name, advantages)
    assert stated.flatten().tolist() == pytest.approx(case["advantages"], abs=1e-5)

    rollouts, states = states_of(method, case)
    scored, used = by_state(case, "scored").bool(), states.scored.any(dim=1)
    assert torch.equal(states.scored, scored)
    assert torch.equal((states.canvas == MASK)[used], by_state(case, "masked").bool()[used])

    current, lengths = by_state(case, "current").requires_grad_(), rollouts.trained.sum(dim=1)
    old, reference = (None if key not in case else by_state(case, key) * scored for key in ("old", "reference"))
    sampler, policy = SimpleNamespace(config=rollouts.trajectory, family=rollouts), SimpleNamespace(packs=False)
    own = {"per_update": rollouts.per_update, "lengths": lengths[rollouts.rows], "mean_length": rollouts.mean(lengths)}
    cycle = Cycle(sampler, policy, states, advantages.flatten()[rollouts.rows], rollouts.rows, old, reference, **own)
    batch, epsilon = cycle.micro_batch(0, size), settings.get("epsilon", 0.2)
    loss = 0
    for part in [batch] if method.coupled else cycle.passes(batch, Processes()):
        update = cycle.update(part["places"], (current * scored)[part["places"].flatten()], (1 - epsilon, 1 + epsilon))
        loss = loss + method.loss(update).mean()
    if "estimate" in case:
        assert update.total(update.current).tolist() == pytest.approx(case["estimate"], rel=1e-5)
    assert loss.item() == pytest.approx(case["loss"], abs=1e-5, rel=1e-5)
    (gradient,) = torch.autograd.grad(loss, current)
    torch.testing.assert_close(gradient, by_state(case, "gradient"), atol=1e-5, rtol=1e-5)
