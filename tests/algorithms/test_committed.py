"""`trained_tokens`: which tokens PAPO trains, how it weighs steps, and how near that is to the policy gradient."""

import itertools
import re
from collections import defaultdict
from dataclasses import replace
from statistics import median

import pytest
import torch

from tests.algorithms.support import MASK, algorithm, rollouts_of
from tests.algorithms.test_gradients import LENGTH, PROMPT, WORDS, two_word_model
from tests.shared import ROOT
from tests.test_method import early, spy
from trl_papo import PAPOConfig, SamplingConfig
from trl_papo.algorithms.selection import Progress, draw_per_group, step_entropies, step_probabilities
from trl_papo.config import TRAINED_TOKENS
from trl_papo.errors import PapoError
from trl_papo.runs.settings import changes
from trl_papo.sampling import Sampler


@pytest.mark.every_family
def test_a_state_trains_what_its_step_wrote_and_is_drawn_by_the_entropy_of_that(checkpoint, tmp_path):
    settings = {"trained_tokens": "committed", "diffusion_steps": 6, "max_completion_length": 12, "beta": 0.1}
    trainer = spy(early(checkpoint), tmp_path, learning_rate=0.0, per_device_train_batch_size=8, **settings)
    (cycle,), wanted, entropies = trainer.cycles, [], []
    trajectory, canvas = cycle.trajectory, cycle.trajectory.tokens.shape[1]
    for row, steps in enumerate(cycle.drawn_steps.tolist()):
        for step in steps:
            before, after = trajectory.state(torch.tensor([row, row]), torch.tensor([step, step + 1]))
            written = [at for at in range(len(trajectory.completion_ids[row])) if before[at] != after[at]]
            wanted.append((before.tolist(), written))
            entropies.append(float(trajectory.entropy[row, step, written].mean()))
    got = [
        (state.tolist(), [at for at in range(canvas) if scored[at]])
        for batch in trainer.batches
        for state, scored in zip(batch["states"].canvas, batch["states"].scored, strict=True)
    ]
    assert sorted(got) == sorted(wanted) and all(written for _, written in got)
    assert trainer.state.log_history[0]["drawn_step_entropy"] == pytest.approx(sum(entropies) / len(entropies), 1e-5)


def test_a_step_that_wrote_only_padding_is_never_drawn_and_hides_no_step_of_the_group():
    nan = torch.nan
    entropies = torch.tensor([[1.0, nan, 1.0, 1.0, nan], [nan, 4.0, nan, nan, nan]])
    progress = Progress(entropies, torch.tensor([[0, 1, 2, 3, 4], [0, 1, 2, 2, 2]]), torch.tensor([4, 2]), 2)
    assert step_probabilities(entropies, 0.0)[0].tolist() == pytest.approx([1 / 3, 0, 1 / 3, 1 / 3, 0])
    steps, _ = draw_per_group(progress, 1.0, 7000, torch.Generator().manual_seed(0))
    assert (steps[0].bincount() / 7000).tolist() == pytest.approx([1 / 7, 4 / 7, 1 / 7, 1 / 7], abs=0.02)


def test_the_setting_is_papos_alone_and_an_older_run_counts_as_masked(tmp_path):
    with pytest.raises(PapoError, match="only algorithm='papo' reads it"):
        PAPOConfig(str(tmp_path), algorithm="agrpo", trained_tokens="committed")
    with pytest.raises(PapoError, match="not one of: masked, committed"):
        PAPOConfig(str(tmp_path), trained_tokens="comitted")
    assert changes({}, {"trained_tokens": "committed"}) == {"trained_tokens": ("masked", "committed")}


def every_trajectory(model, remasking):
    """The chance of each pair of tokens and commit steps, summed over all that the steps may have drawn."""
    paths = {((MASK,) * LENGTH, (None,) * LENGTH): 1.0}
    for step in range(LENGTH):
        later = defaultdict(float)
        for (tokens, steps), so_far in paths.items():
            chances = model(torch.tensor([PROMPT + list(tokens)])).logits[0, -LENGTH:].softmax(dim=1)
            masks = [at for at in range(LENGTH) if tokens[at] == MASK]
            for drawn in itertools.product(WORDS, repeat=len(masks)):
                own = chances[masks, drawn]
                chosen = range(len(masks)) if remasking == "random" else [int(own.argmax())]
                for which in chosen:
                    at = masks[which]
                    key = (*tokens[:at], drawn[which], *tokens[at + 1 :]), (*steps[:at], step, *steps[at + 1 :])
                    later[key] = later[key] + so_far * own.prod() / len(chosen)
        paths = later
    return paths


def taught(model):
    """Teach it replies in which a word differs from the one before it four times in five, so that tokens depend."""
    replies = torch.tensor(list(itertools.product(WORDS, repeat=LENGTH)))
    shares = torch.where(replies.diff() != 0, 0.8, 0.2).prod(dim=1)
    masks = torch.tensor(list(itertools.product([True, False], repeat=LENGTH))).repeat_interleave(len(replies), dim=0)
    replies, shares = replies.repeat(2**LENGTH, 1), shares.repeat(2**LENGTH)
    fed = torch.cat([torch.tensor(PROMPT).expand(len(masks), -1), replies.masked_fill(masks, MASK)], dim=1)
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(100):
        scores = model(fed).logits[:, -LENGTH:].log_softmax(dim=2).gather(2, replies[..., None])[..., 0]
        (-shares @ (scores * masks).sum(dim=1)).backward()
        optimizer.step()
        optimizer.zero_grad()
    return model


def distances(model, remasking):
    """By trained tokens and α: the share of the policy gradient that the best multiple of PAPO's gradient misses."""
    paths, weights = every_trajectory(model, remasking), list(model.parameters())
    chances, rewards = torch.stack([*paths.values()]), torch.tensor([float(a == c != b) for (a, b, c), _ in paths])

    def gradient(objective):
        return torch.cat([part.flatten() for part in torch.autograd.grad(objective, weights, retain_graph=True)])

    exact, chances = gradient(chances @ rewards), chances.detach()
    config = SamplingConfig(max_completion_length=LENGTH, diffusion_steps=LENGTH, temperature=1.0, remasking=remasking)
    sampler = Sampler(model, config, torch.Generator().manual_seed(0))
    drawn, listed = sampler.rollout([PROMPT] * 10_000), torch.tensor([tokens + steps for tokens, steps in paths])
    matches = (torch.cat([drawn.tokens, drawn.commit_step], dim=1) == listed[:, None]).all(dim=2)
    assert matches.any(dim=0).all() and (matches.float().mean(dim=1) - chances).abs().max() < 0.015

    one_each = {key: value[matches.int().argmax(dim=1)] for key, value in vars(drawn).items() if torch.is_tensor(value)}
    trajectory, found = replace(drawn, **one_each), {}
    rollouts = rollouts_of([LENGTH] * len(paths), trajectory.commit_step, LENGTH)
    rollouts = replace(rollouts, trajectory=trajectory, drawn_steps=torch.arange(LENGTH).expand(len(paths), -1))
    for trained, entropy in {"masked": trajectory.entropy, "committed": trajectory.committed_entropy}.items():
        states = algorithm("papo", trained_tokens=trained).states(rollouts)
        by_step = (sampler.policy.log_probs(states)[0].sum(dim=1) / states.scored.sum(dim=1)).view(-1, LENGTH)
        for alpha in (0, 1):
            draws = step_probabilities(step_entropies(entropy, rollouts.trained), alpha).float()
            got = gradient((chances * (rewards - chances @ rewards)) @ (draws * by_step).sum(dim=1))
            found[trained, alpha] = float((exact - got * (got @ exact) / (got @ got)).norm() / exact.norm())
    return found


@pytest.mark.parametrize("kind", ["random", "taught"])
def test_over_every_trajectory_the_gradient_is_as_far_from_the_exact_one_as_the_method_page_says(kind):
    models = [taught(two_word_model(seed)) if kind == "taught" else two_word_model(seed) for seed in range(5)]
    for remasking in ("random", "low_confidence"):
        found = [distances(model, remasking) for model in models]
        figures = [median(each[trained, alpha] for each in found) for alpha in (1, 0) for trained in TRAINED_TOKENS]
        assert remasking != "random" or figures[3] < 1e-3  # this one is the policy gradient
        (row,) = re.findall(rf"^\| {kind} \| `{remasking}` \|(.*)\|$", (ROOT / "docs/method.md").read_text(), re.M)
        assert figures == pytest.approx(list(map(float, row.split("|"))), abs=0.03)
