"""EGSPO, ForkGRPO and d-TreeRPO, against values that are worked out here in plain Python."""

import json
import math
from collections import Counter
from dataclasses import replace
from statistics import fmean, stdev
from types import SimpleNamespace

import pytest
import torch

from tests.algorithms.support import END, MASK, algorithm, rollouts_of
from tests.algorithms.test_reference_losses import FILE
from tests.sampling.literal import cut
from tests.sampling.test_tree import passes, steps_of
from tests.spy import Spy
from tests.test_method import early
from tests.tiny import MASK as MODELS_MASK
from tests.tiny import logged, make_trainer, prompts
from trl_papo import DiffusionRolloutMixin, SamplingConfig, generate
from trl_papo.algorithms import ALGORITHMS, Update
from trl_papo.algorithms.d_treerpo import sibling_advantages
from trl_papo.algorithms.egspo import top_steps
from trl_papo.errors import PapoError
from trl_papo.jobs.dry_run import _cost_lines
from trl_papo.preflight import plan_run

NAN = math.nan


def by_ids(completion_ids, **_):
    return [sum(ids) % 11 / 10 for ids in completion_ids]


def first_cycle(model, folder, **settings):
    """The trainer and its first cycle, before any update, on two prompts."""
    settings = {"per_device_train_batch_size": 8, "outcome_only_rewards": []} | settings
    trainer = make_trainer(model, folder, by_ids, Spy, **settings)
    trainer.model.train()
    return trainer, trainer._prepare_inputs([row for row in prompts(2) for _ in range(4)])["cycle"]


def update_of(states, advantages, current, old, reference, epsilon=(0.2, 0.2)):
    """All tensors are (rollouts, K, ...)."""
    scored, weights = states.scored.view_as(current), states.weights.view_as(current)
    values = (each * scored for each in (current, old, reference))
    return Update(*values, scored, weights, advantages, None, None, 0, False, (1 - epsilon[0], 1 + epsilon[1]))


def test_egspo_ranks_steps_by_entropy_and_marks_those_that_a_short_rollout_lacks():
    entropies = torch.tensor([[0.2, 0.9, 0.0, 0.9], [0.1, NAN, 0.3, NAN]])
    assert top_steps(entropies, 3).tolist() == [[1, 3, 0], [2, 0, -1]]
    assert top_steps(entropies, 5).tolist() == [[1, 3, 0, 2, -1], [2, 0, -1, -1, -1]]


def test_egspo_trains_the_top_steps_against_the_likeliest_completion_at_the_same_rank(llada, tmp_path):
    settings = {"algorithm": "egspo", "states_per_update": 2, "algorithm_kwargs": {"lam": 0.7}, "temperature": 0.8}
    trainer, cycle = first_cycle(early(llada), tmp_path, **settings)
    (seen,), returns, states, short = trainer.cycles, [], set(), 0
    for row, final in enumerate(seen.trajectory.completion_ids):
        steps, (outcome,) = [], by_ids([final])
        for state, written, chances in steps_of(trainer.model, seen.trajectory, row):
            guess = [
                int(chances[k, :MODELS_MASK].argmax()) if id_ == MODELS_MASK else id_ for k, id_ in enumerate(state)
            ]
            tempered = (chances.log() / 0.8).softmax(dim=1)
            if own := [k for k in written if k < len(final)]:
                entropy = fmean(float(torch.special.entr(tempered[k]).sum()) for k in own)
                steps.append((entropy, by_ids([cut(guess)])[0], (tuple(state), tuple(own))))
        top = sorted(steps, reverse=True)[:4]
        guessed = [reward for _, reward, _ in top] + [outcome] * (4 - len(top))
        returns.append([(outcome + 0.7 * (outcome - reward)) / 1.7 for reward in guessed])
        states |= {(rank // 2, *state) for rank, (_, _, state) in enumerate(top)}
        short += len(top) < 4
    by_group = torch.tensor(returns).view(2, 4, 4)
    torch.testing.assert_close(seen.advantages, (by_group - by_group.mean(dim=1, keepdim=True)).view(8, 4))
    made = enumerate(zip(cycle.states.canvas.tolist(), cycle.states.scored, strict=True))
    assert states == {(n // 16, tuple(ids), tuple(own.nonzero()[:, 0].tolist())) for n, (ids, own) in made if own.any()}
    assert 0 < short < 8 and cycle.policy.temperature == 1


def test_egspo_clips_one_ratio_for_a_step():
    method, rollouts = algorithm("egspo", beta=0.1), rollouts_of([4], [[0, 0, 1, 1]], 2)
    states = method.states(replace(rollouts, drawn_steps=torch.tensor([[1, 0]])))
    current = torch.tensor([[[0, 0, 0.3, 0.3], [0.1, -0.2, 0, 0]]])  # alone, neither 0.3 would be clipped
    update = update_of(states, torch.tensor([[2.0, -1.0]]), current, 0 * current, 0 * current, (0.2, 0.5))
    by_step = [-1.5 * 2 + 0.1 * (math.exp(-0.6) + 0.6 - 1), math.exp(-0.1) + 0.1 * (math.exp(0.1) - 0.1 - 1)]
    assert method.loss(update).tolist() == pytest.approx([fmean(by_step) / 2])


def forks_of(per_update, updates, **given):
    """The first rollout falls back at 0, 1, 3, 4 and 5, and after its end. The second never does."""
    rollouts = rollouts_of([7, 7], [[1, 2, 0, 3, 4, 5, 6, 7]] * 2, per_update, updates=updates, **given)
    fallback = torch.tensor([[1, 1, 0, 1, 1, 1, 0, 1], [0] * 8]).bool()
    method = algorithm("fork_grpo")
    states = method.states(replace(rollouts, trajectory=replace(rollouts.trajectory, fallback=fallback)))
    assert method._logged_metrics == {"fallback_share": [6 / 16]} and not states.scored[per_update * updates :].any()
    return states.rows(slice(per_update * updates))


@pytest.mark.parametrize(("count", "weight"), [(2, 1 / 2), (8, 1 / 5)])
def test_fork_grpo_replays_distinct_fallback_steps_and_takes_their_mean(count, weight):
    states = forks_of(count, 200)
    masks = {0: [0, 1, 3, 4, 5, 6, 7], 1: [1, 3, 4, 5, 6, 7], 3: [3, 4, 5, 6, 7], 4: [4, 5, 6, 7], 5: [5, 6, 7]}
    for state, place in states.scored.nonzero().tolist():
        assert (states.canvas[state] == MASK).nonzero()[:, 0].tolist() == masks[place]
    by_update = states.scored.view(200, count, -1).sum(dim=1)
    assert by_update.max() == states.scored.sum(dim=1).max() == 1 and set(by_update.sum(dim=1).tolist()) == {1 / weight}
    assert states.weights[states.scored].unique().tolist() == pytest.approx([weight])
    assert (states.weights.sum(dim=0) / 200).tolist() == pytest.approx([0.2, 0.2, 0, 0.2, 0.2, 0.2, 0, 0], abs=0.05)


def test_fork_grpo_draws_within_each_block_of_a_block_model():
    states = forks_of(2, 50, block_causal=True, block_length=4)
    assert states.scored.view(100, 2, 4).sum(dim=2).unique().tolist() == [1] and states.synthetic
    masks = {0: [0, 1, 3], 1: [1, 3], 3: [3], 4: [4, 5, 6, 7], 5: [5, 6, 7]}
    for state, place in states.scored.nonzero().tolist():
        assert [k for k in range(8) if states.canvas[state, k] == MASK and k // 4 == place // 4] == masks[place]
        assert states.weights[state, place] == pytest.approx((3 if place < 4 else 2) / (2 * 5))


@pytest.mark.parametrize("family", ["dream", "sdar", "converted"])
def test_fork_grpos_loss_is_the_mean_over_real_fallback_steps(checkpoints, tmp_path, family):
    settings = {"algorithm": "fork_grpo", "algorithm_kwargs": {"threshold": 0.08}, "states_per_update": 12}
    trainer, cycle = first_cycle(early(checkpoints[family]), tmp_path, temperature=0.7, num_iterations=1, **settings)
    trajectory, expected = trainer.cycles[0].trajectory, 0.0
    rewards = by_ids(trajectory.completion_ids)
    for row, final in enumerate(trajectory.completion_ids):
        forks = [
            float((chances[k].log() / 0.7).log_softmax(dim=0)[final[k]])
            for _, written, chances in steps_of(trainer.model, trajectory, row)
            for k in written
            if k < len(final) and chances[k, final[k]] < 0.08
        ]
        group = rewards[row // 4 * 4 :][:4]
        expected += fmean(forks or [0]) * (rewards[row] - fmean(group)) / (stdev(group) + 1e-4)
    current, _ = cycle.policy.log_probs(cycle.states)
    assert (current * cycle.states.weights * cycle.advantages[:, None]).sum().item() == pytest.approx(
        expected, abs=1e-4
    )


def tree_of(branches, tokens, commit_step, rewards, progress, steps, **settings):
    """The method, and the states and advantages of one tree that is written out."""
    config = algorithm("papo", num_generations=len(tokens), **settings).config
    method = ALGORITHMS["d_treerpo"](config, branches)
    method.trainer_state = SimpleNamespace(global_step=round(100 * progress), max_steps=100)
    tokens, commit_step = torch.tensor(tokens), torch.tensor(commit_step)
    rollouts = rollouts_of(
        [0] * len(tokens), commit_step.clamp(max=steps), len(branches), rewards=torch.tensor(rewards)
    )
    trajectory = replace(rollouts.trajectory, tokens=tokens, commit_step=commit_step, parent=torch.zeros(len(tokens)))
    rollouts = replace(rollouts, trajectory=trajectory, trained=trajectory.completion_mask, diffusion_steps=steps)
    return method, method.states(rollouts), method.advantages(rollouts, None)


def test_d_treerpos_loss_and_gradient_are_the_authors():
    """The case is one parent, which has its first token, and four children that leave the last one masked."""
    (case,) = (case for case in json.loads(FILE.read_text()) if case["method"] == "d_treerpo")
    settings = case["settings"]
    tokens = [[10 + row if k < length - 1 else END for k in range(6)] for row, length in enumerate(case["lengths"])]
    method, states, advantages = tree_of(
        [4], tokens, [[-1, 0, 1, 2, 3, 2**30]] * 4, case["rewards"], settings["progress"], 4, beta=settings["beta"]
    )
    current, old, reference, gradient, masked, scored = (
        torch.tensor(case[key]).transpose(0, 1)
        for key in ("current", "old", "reference", "gradient", "masked", "scored")
    )
    assert advantages[:, 0].tolist() == pytest.approx(case["advantages"], abs=1e-5)
    assert states.scored.equal(scored[:, 0].bool()) and (states.canvas == MASK).equal(masked[:, 0].bool())
    update = update_of(states, advantages, current.requires_grad_(), old, reference, [settings["epsilon"]] * 2)
    loss = method.loss(update).mean()
    assert loss.item() == pytest.approx(case["loss"], abs=1e-6)
    torch.testing.assert_close(torch.autograd.grad(loss, current)[0], gradient, atol=1e-6, rtol=0)


def test_a_child_is_compared_with_its_other_siblings_and_an_unscored_leaf_is_left_out():
    advantages = sibling_advantages(torch.tensor([1.0, 0.0, 0.5, NAN, 0.0, 0.0]), [3, 2])
    assert advantages.T.tolist() == [[0.25, 0.25, 0.25, 0.25, -0.5, -0.5], [1, -1, 0, 0, 0, 0]]
    assert not sibling_advantages(torch.tensor([0.1, 0.7, 0.3, 0.5]), [2, 2])[:, 0].any()


@pytest.mark.parametrize("progress", [0.3, 1.0])
def test_d_treerpo_scores_each_child_once_and_pools_the_tokens_that_siblings_share(progress):
    """Three children with two leaves each. The first child's tokens are trained, though its first leaf ends sooner."""
    tokens = [[5, END, 7, 8], [5, 4, 7, 9], [5, 6, 3, 3], [5, 6, 4, END], [9, END, END, END], [9, END, END, END]]
    order = [[0, 2, 1, 3]] * 2 + [[0, 1, 2, 3]] * 2 + [[0, 1, 2**30, 2**30]] * 2
    method, states, advantages = tree_of([3, 2], tokens, order, [1.0, 0.9, 0.6, 0.9, 0.0, 0.0], progress, 4)
    children = {(0, 0): [0, 2], (2, 0): [0, 1], (4, 0): [0, 1], (0, 1): [1], (1, 1): [1, 3], (2, 1): [2, 3]}
    children[3, 1] = [2, 3]
    assert states.scored.nonzero().tolist() == sorted([2 * row + h, k] for (row, h), ks in children.items() for k in ks)
    parents = [[5, MASK, 7, MASK], [5, 6, MASK, MASK], [9, END, MASK, MASK]]
    assert states.canvas.tolist() == [state for parent in parents for state in [[MASK] * 4, parent] * 2]

    wanted = dict(zip(children, [0.575, 0.275, -0.85, 0.1, -0.1, -0.3, 0.3], strict=True))
    log_p = -torch.rand(6, 2, 4, generator=torch.Generator().manual_seed(0))
    # At the root, both winners wrote 5 first, so the target there is certain. Elsewhere one winner wrote.
    share = 1 / (1 + math.exp(-0.3 / max(2 * (1 - progress) ** 0.7, 1e-6)))
    targets = [share * log_p[0, 0, 0] + (1 - share) * log_p[2, 0, 0], log_p[0, 0, 2], log_p[2, 0, 1]]
    targets += [log_p[0, 1, 1], log_p[3, 1, 2], log_p[3, 1, 3]]
    surrogate = -sum(wanted[child] * fmean((log_p[child][ks] / 10).exp()) for child, ks in children.items()) / 9
    expected = surrogate - 0.003 * math.expm1(2 * progress) / math.expm1(2) * fmean(targets)
    assert [advantages[child].item() for child in children] == pytest.approx(list(wanted.values()), abs=1e-6)
    loss = method.loss(update_of(states, advantages, log_p, 0.9 * log_p, log_p)).mean()
    assert loss.item() == pytest.approx(expected, abs=1e-7)


def test_every_policy_runs_once_on_each_parent(llada, tmp_path):
    """Two trees of 4 x 2 are a cycle, each in a micro-batch of its own, and are trained on twice."""
    settings = {"algorithm": "d_treerpo", "num_generations": 8, "per_device_train_batch_size": 8, "beta": 0.1}
    trainer = make_trainer(llada, tmp_path, by_ids, Spy, gradient_accumulation_steps=2, **settings)
    trainer._is_untrained = False  # that check makes two passes of its own
    with passes() as fed:
        trainer.train()
    (cycle,) = trainer.cycles
    scoring = fed[int(cycle.trajectory.steps.max()) :]
    counts = Counter(tuple(row) for rows, _ in scoring for row in rows)
    running = int((cycle.trajectory.steps[::2] > 3).sum())  # of the 8 children, after half of the 6 steps
    assert len(counts) == 2 + running > 6 and set(counts.values()) == {4}  # old, reference and two updates


class Unbranched(DiffusionRolloutMixin):
    def rollout(self, prompt_ids):
        return generate(self.model, prompt_ids, SamplingConfig(max_completion_length=12))


class Generates(DiffusionRolloutMixin):
    def rollout(self, prompt_ids):
        return generate(self.model, prompt_ids, self.sampling_config())


def test_a_mixin_can_roll_trees_out_and_an_evaluation_does_not(llada, tmp_path):
    settings = {"rollout_mixin": f"{__name__}.Generates", "eval_dataset": prompts(2), "num_generations_eval": 1}
    trainer = make_trainer(llada, tmp_path, trainer_class=Spy, algorithm="d_treerpo", max_steps=1, **settings)
    trainer.train()
    assert trainer.cycles[0].trajectory.parent.tolist() == [-1, 0, -1, 2] and logged(trainer, "grad_norm")[0] > 0
    assert math.isfinite(trainer.evaluate()["eval_loss"])


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("egspo", {"process_reward_weight": 1.0}, "lam in algorithm_kwargs"),
        ("egspo", {"lookahead_steps": 2}, "single pass"),
        ("fork_grpo", {"confidence_threshold": 0.9}, "differs from the 0.8"),
        ("fork_grpo", {"remasking": "random"}, "its own order"),
        ("fork_grpo", {"rollout_mixin": f"{__name__}.Unbranched"}, "has a threshold"),
        ("d_treerpo", {"algorithm_kwargs": {"branches": [4, 2]}}, "must be their product"),
        ("d_treerpo", {"algorithm_kwargs": {"branches": 4}}, "lists each level's children"),
        ("d_treerpo", {"per_device_train_batch_size": 2, "steps_per_generation": 2}, "must be a multiple"),
        ("d_treerpo", {"confidence_threshold": 0.9}, "fixed number of steps"),
        ("d_treerpo", {"diffusion_steps": 1, "block_length": 12}, "2 levels needs as many steps"),
        ("d_treerpo", {"rollout_mixin": f"{__name__}.Unbranched"}, "rollouts that branch"),
        *((name, {"editing_threshold": 0.5}, "written many times") for name in ("egspo", "fork_grpo", "d_treerpo")),
    ],
    ids=str,
)
def test_what_does_not_fit_is_refused(llada, tmp_path, name, settings, message):
    with pytest.raises(PapoError, match=message):
        make_trainer(llada, tmp_path, algorithm=name, **settings).train()


@pytest.mark.parametrize("name", ["egspo", "fork_grpo", "d_treerpo"])
def test_the_dry_run_counts_the_passes_that_a_cycle_takes(llada, tmp_path, name):
    """No token reaches ForkGRPO's threshold here, and some reply fills the canvas, so no pass is saved."""
    settings = {"algorithm": name, "beta": 0.1, "num_iterations": 3, "max_steps": 3, "max_completion_length": 4}
    trainer = make_trainer(llada, tmp_path, by_ids, outcome_only_rewards=[], **settings)
    trainer._is_untrained = False
    lines, _, counted = _cost_lines(trainer.args, plan_run(llada, [by_ids], trainer.args, None, prompts(), None), 8)
    with passes() as fed:
        trainer.train()
    shared = counted - len(fed)  # the frozen policies run once on states that are equal
    assert 0 <= shared <= {"egspo": 4, "fork_grpo": 14, "d_treerpo": 2}[name]
    assert f"at most {3 * (name == 'egspo')} predictions" in "".join(lines)


def test_steps_that_are_chosen_in_another_shape_are_refused(llada, tmp_path):
    method = type("Mine", (ALGORITHMS["egspo"],), {"choose_steps": lambda _, rollouts: rollouts.rows})
    with pytest.raises(PapoError, match=r"choose_steps\(\) must give .* of shape \(4, 2\)"):
        make_trainer(llada, tmp_path, algorithm=method, outcome_only_rewards=[]).train()
