"""The trainer does what the method says."""

import copy
from collections import Counter
from statistics import fmean

import pytest
import torch
from peft import LoraConfig

from tests.sampling import literal
from tests.spy import Spy
from tests.tiny import (
    END_OF_TURN,
    FURTHER,
    MASK,
    VOCABULARY,
    digits,
    end_of_turn,
    favour,
    largest_difference,
    logged,
    make_trainer,
    sharpness,
    trained_weights,
)
from trl_papo import load_model
from trl_papo.models.scoring import head
from trl_papo.models.scoring.policy import Policy
from trl_papo.sampling.small_step import take_step


def spy(model, tmp_path, **settings):
    trainer = make_trainer(model, tmp_path, trainer_class=Spy, **settings)
    trainer.train()
    return trainer


def early(checkpoint, amount=2.0):
    """A model whose completions stop early. The bias is in the weights' stead, so it survives a deep copy."""
    model = load_model(checkpoint)
    bias = torch.zeros(model.config.vocab_size).index_fill(
        0, torch.tensor(end_of_turn(model)), amount * sharpness(model)
    )
    projection = model.get_output_embeddings()
    projection.bias = torch.nn.Parameter(bias if projection.bias is None else projection.bias.data + bias)
    return model


def prompt_of(trajectory, row):
    return trajectory.prompt_ids[row][trajectory.prompt_mask[row]].tolist()


@pytest.mark.parametrize("stop_bias", [0.0, 4.0], ids=["long", "every completion stops early"])
@pytest.mark.every_family
def test_a_replayed_state_is_token_for_token_one_that_the_rollout_saw(checkpoint, tmp_path, monkeypatch, stop_bias):
    rolled, replayed, plain = set(), [], Policy.hidden

    def watch(self, frame, read, fed=None, cache=None):
        seen = []
        if frame.visible is not None:  # states share rows: take what the outputs of each block see, in order
            outputs = read.roll(-self.family.shift, dims=1).nonzero().tolist()
            views = {(row, *frame.visible[row, column].nonzero()[:, 0].tolist()) for row, column in outputs}
            seen = [frame.ids[row, columns][frame.positions[row, columns].argsort()] for row, *columns in views]
        else:
            for row, (ids, real, wanted) in enumerate(zip(frame.ids, frame.real, read, strict=True)):
                if not self.family.block_causal:
                    seen.append(ids[real])
                    continue
                blocks = self.family.places(frame, 4)[row] // 4  # later blocks are not seen
                outputs = wanted.roll(-self.family.shift) | (wanted.roll(-1) & self.family.causal_context)
                seen += [ids[real & (blocks <= block)] for block in blocks[outputs].unique()]
        (replayed.extend if torch.is_grad_enabled() else rolled.update)(tuple(ids.tolist()) for ids in seen)
        return plain(self, frame, read, fed, cache)

    def watch_small_step(rules, slots, view, **options):
        for ids, real, columns in zip(slots.ids, slots.real, rules.columns[slots.block], strict=True):
            ends = [columns[-1] + 1, *[columns[0]] * rules.policy.family.leads]  # it reads the finished block too
            rolled.update(tuple(ids[:end][real[:end]].tolist()) for end in ends)
        return take_step(rules, slots, view, **options)

    monkeypatch.setattr("trl_papo.sampling.stream.take_step", watch_small_step)
    monkeypatch.setattr(Policy, "hidden", watch)
    monkeypatch.setattr(Policy, "frozen_log_probs", lambda self, states, size: torch.zeros(states.canvas.shape))
    settings = {"gradient_accumulation_steps": 2, "num_iterations": 4, "max_steps": 4, "max_completion_length": 24}
    settings["entropy_coef"] = 0.1  # so that no state is skipped
    model = load_model(checkpoint)
    trainer = spy(favour(model, end_of_turn(model), stop_bias * sharpness(model)), tmp_path, **settings)
    assert len(replayed) >= 8 and len(set(replayed)) > 2
    assert set(replayed) <= rolled
    assert not stop_bias or max(map(len, trainer.cycles[0].trajectory.completion_ids)) < 20


@pytest.mark.parametrize("extra", [{}, {"cfg_scale": 1.0, "temperature": 0.7}, {"confidence_threshold": 0.1}], ids=str)
@pytest.mark.every_family
def test_a_replayed_state_gives_the_rollouts_own_distribution(checkpoint, tmp_path, extra):
    trainer = spy(early(checkpoint), tmp_path, learning_rate=0.0, per_device_train_batch_size=8, beta=0.1, **extra)
    cycle = trainer.cycles[0]
    rows, steps = torch.arange(8).repeat_interleave(2), cycle.drawn_steps.flatten()
    recorded = cycle.trajectory.entropy[rows, steps].nan_to_num(0) * cycle.trajectory.completion_mask[rows]
    replayed = torch.cat([trainer._sampler.policy.log_probs(batch["states"], "logged")[1] for batch in trainer.batches])
    assert torch.cdist(recorded, replayed, p=torch.inf).amin(dim=1).max() < 1e-4
    assert recorded.sum(dim=1).min() > 0


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"peft_config": LoraConfig(lora_dropout=0.5)},
        {"kv_cache": "prefix"},
        {"kv_cache": "dual", "confidence_threshold": 0.1},
        {"cfg_scale": 1.0, "temperature": 0.6, "top_k": 9},
        {"algorithm": "diffu_grpo", "kv_cache": "dual"},
        {"algorithm": "unigrpo", "kv_cache": "prefix"},
        {"algorithm": "sapo", "kv_cache": "dual"},
    ],
    ids=lambda settings: " ".join(str(value)[:10] for value in settings.values()) or "plain",
)
def test_the_first_ratio_is_1_and_the_first_kl_is_0(checkpoint, tmp_path, settings):
    if checkpoint.endswith("bert"):
        settings = {**settings, "kv_cache": "none"}
    trainer = spy(early(checkpoint), tmp_path, beta=0.1, learning_rate=0.0, gradient_accumulation_steps=2, **settings)
    for batch in trainer.batches[2:]:  # the first update runs no old policy, and has changed no weight
        current, _ = trainer._sampler.policy.log_probs(batch["states"])
        torch.testing.assert_close(current, batch["old_per_token_logps"], atol=2e-5, rtol=0)
    assert any(batch["old_per_token_logps"].min() < -1 for batch in trainer.batches[2:])
    assert logged(trainer, "kl")[0] == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("algorithm", ["papo", "unigrpo"])
@pytest.mark.parametrize("family", FURTHER)
def test_the_first_ratio_is_1_in_the_further_families(checkpoints, tmp_path, family, algorithm):
    settings = {"algorithm": algorithm, "peft_config": LoraConfig(), "kv_cache": "dual"}
    test_the_first_ratio_is_1_and_the_first_kl_is_0(checkpoints[family], tmp_path, settings)


@pytest.mark.parametrize("steps_a_block", [1, 2])
def test_papo_learns_from_a_trajectory_of_one_or_two_steps_a_block(checkpoints, tmp_path, steps_a_block):
    settings = {"per_device_train_batch_size": 16, "max_completion_length": 4, "max_steps": 20, "learning_rate": 5e-3}
    trainer = spy(checkpoints["sdar"], tmp_path, diffusion_steps=steps_a_block, **settings | {"num_iterations": 2})
    for cycle in trainer.cycles:  # a prompt can end inside a block, so the canvas has two
        assert int(cycle.trajectory.steps.max()) <= 2 * steps_a_block
        assert (cycle.drawn_steps < cycle.trajectory.steps[:, None]).all()
    rewards, process = logged(trainer, "reward"), logged(trainer, "process_reward")
    assert fmean(rewards[-2:]) > fmean(rewards[:2]) + 0.2
    # With one step, all that is predicted is committed, so a prediction is the reply itself.
    assert (process == pytest.approx(rewards)) == (steps_a_block == 1)


def literal_advantages(cycle, tokenizer, weight=1.0, start=0):
    """Eq. 2, 4 and 5, from the trajectory's raw record."""
    trajectory, result = cycle.trajectory, {}

    def reward(tokens):
        return digits([tokenizer.decode(literal.cut(tokens[:12]), skip_special_tokens=True)])[0]

    def total(row, step):
        final = prediction = trajectory.tokens[row].tolist()
        if step < trajectory.steps[row]:
            guessed = zip(trajectory.predictions[row, step].tolist(), trajectory.entropy[row, step], final, strict=True)
            prediction = [own if entropy.isnan() else guess for guess, entropy, own in guessed]
        return reward(final) + weight * (step >= start) * reward(prediction)

    for row, steps in enumerate(cycle.drawn_steps.tolist()):
        for n, step in enumerate(steps):
            result[row, n] = total(row, step) - fmean(total(row // 4 * 4 + peer, step) for peer in range(4))
    return result


@pytest.mark.parametrize("chunked", [False, True], ids=["one chunk", "many chunks"])
def test_the_loss_and_its_gradient_equal_a_literal_eq_8(checkpoint, tmp_path, monkeypatch, chunked):
    if chunked:
        monkeypatch.setattr(head, "CHUNK_ELEMENTS", 5 * VOCABULARY)
    beta, epsilon, temperature, rate = 0.3, 0.05, 0.8, 0.05
    start = early(checkpoint, 1.0)
    model, old = copy.deepcopy(start), copy.deepcopy(start)
    settings = {"optim": "sgd", "max_grad_norm": 0, "lr_scheduler_type": "constant", "gradient_accumulation_steps": 2}
    trainer = spy(start, tmp_path, beta=beta, epsilon=epsilon, temperature=temperature, learning_rate=rate, **settings)
    cycle = trainer.cycles[0]
    trajectory, advantages = cycle.trajectory, literal_advantages(cycle, trainer.processing_class)

    clipped = 0
    for n in range(2):  # in the second update the ratio is not 1, some tokens are clipped, and the KL is not 0
        objective = 0
        for row in range(8):
            step, prompt, final = int(cycle.drawn_steps[row, n]), prompt_of(trajectory, row), trajectory.tokens[row]
            state = [MASK if at >= step else int(t) for t, at in zip(final, trajectory.commit_step[row], strict=True)]
            masked = [k for k in range(len(trajectory.completion_ids[row])) if state[k] == MASK]
            if checkpoint.endswith(("sdar", "converted")):
                masked = [k for k in masked if (len(prompt) + k) // 4 == (len(prompt) + masked[0]) // 4]
            new, before = ((literal.logits_of(m, prompt, state) / temperature).softmax(-1) for m in (model, old))
            for k in masked:
                ratio, advantage = new[k, final[k]] / before[k, final[k]].detach(), advantages[row, n]
                surrogate = torch.minimum(ratio * advantage, ratio.clamp(1 - epsilon, 1 + epsilon) * advantage)
                clipped += bool(surrogate != ratio * advantage)
                objective += (surrogate - beta * (1 / ratio + ratio.log() - 1)) / len(masked) / 8
        assert logged(trainer, "loss")[n] == pytest.approx(-objective.item(), abs=1e-5)
        gradients = torch.autograd.grad(objective, list(model.parameters()), materialize_grads=True)
        norm = torch.stack([gradient.norm() for gradient in gradients]).norm()
        assert logged(trainer, "grad_norm")[n] == pytest.approx(norm.item(), rel=1e-3)
        with torch.no_grad():
            for weight, gradient in zip(model.parameters(), gradients, strict=True):
                weight += rate * gradient
    assert clipped
    assert largest_difference(trained_weights(model), trained_weights(trainer.model)) < 2e-6
    assert largest_difference(trained_weights(old), trained_weights(trainer.model)) > 1e-3


@pytest.mark.parametrize(
    "settings",
    [
        {"process_reward_weight": 0.5, "process_reward_start_step": 2},
        {"step_sampling": "per_group"},
        {"algorithm": "diffu_grpo", "process_reward_weight": 1.0},
    ],
    ids=str,
)
def test_advantages_compare_the_group_at_the_drawn_step(llada, tmp_path, settings):
    trainer = spy(early(llada), tmp_path, per_device_train_batch_size=8, num_iterations=8, max_steps=1, **settings)
    cycle = trainer.cycles[0]
    weight, start = settings.get("process_reward_weight", 1.0), settings.get("process_reward_start_step", 0)
    running = cycle.drawn_steps < cycle.trajectory.steps[:, None]
    for (row, n), wanted in literal_advantages(cycle, trainer.processing_class, weight, start).items():
        assert not running[row, n] or float(cycle.advantages[row, n]) == pytest.approx(wanted, abs=1e-6)
    if "step_sampling" in settings:  # an ended rollout counts in the baseline and adds no loss
        assert 0 < int((~running).sum()) == int((~trainer._cycle.states.scored.any(dim=1)).sum())
    else:
        assert running.all()


def test_every_rollout_meets_each_of_its_states_once(llada, tmp_path):
    settings = {"per_device_train_batch_size": 2, "steps_per_generation": 4, "num_iterations": 3, "max_steps": 12}
    trainer = spy(llada, tmp_path, **settings)
    (cycle,) = trainer.cycles
    for n in range(3):
        states = cycle.trajectory.state(torch.arange(8), cycle.drawn_steps[:, n])
        wanted = zip(states.tolist(), cycle.trajectory.tokens.tolist(), cycle.advantages[:, n].tolist(), strict=True)
        batches = trainer.batches[4 * n : 4 * n + 4]
        parts = ((b["states"].canvas.tolist(), b["completion_ids"].tolist(), b["advantages"].tolist()) for b in batches)
        assert sorted(row for part in parts for row in zip(*part, strict=True)) == sorted(wanted)
        assert {int(b["num_items_in_batch"]) for b in batches} == {
            sum(int(b["completion_mask"].sum()) for b in batches)
        }


def test_process_rewards_add_no_forward_pass(llada, tmp_path):
    def passes(**settings):
        model, calls = load_model(llada), []
        model.get_input_embeddings().register_forward_hook(lambda *_: calls.append(1))
        trainer = spy(model, tmp_path, **settings)
        return len(calls), logged(trainer, "process_reward")

    (with_them, logged_with), (without, logged_without) = passes(), passes(process_reward_weight=0.0)
    assert with_them == without
    assert logged_with and not logged_without
    assert passes(lookahead_steps=2)[0] > without


def test_a_state_that_is_drawn_twice_runs_once_under_the_old_policy(llada, tmp_path):
    model, rows = load_model(llada), []
    hook = lambda _, ids, __: rows.append(len(ids[0])) if not torch.is_grad_enabled() else None  # noqa: E731
    model.get_input_embeddings().register_forward_hook(hook)
    trainer = spy(model, tmp_path, num_iterations=24, max_steps=1)
    distinct = len(trainer._cycle.states.canvas.unique(dim=0))
    assert sum(rows[int(trainer.cycles[0].trajectory.steps.max()) :]) == distinct < 24


def test_predictions_are_scored_once_and_what_their_rewards_log_is_dropped(llada, tmp_path):
    calls = []

    def reward(completions, completion_ids, row, log_metric, log_extra, **_):
        calls.append([(r, *ids) for r, ids in zip(row, completion_ids, strict=True)])
        log_metric("call", len(calls))
        log_extra("call", [len(calls)] * len(completions))
        return digits(completions)

    trainer = spy(early(llada), tmp_path, rewards=reward, per_device_train_batch_size=8, num_iterations=12, max_steps=1)
    finals, predictions = calls
    assert len(finals) == 8 and len(predictions) > 8
    assert set(Counter(predictions).values()) == {1} and not set(predictions) & set(finals)
    assert logged(trainer, "call") == [1] and list(trainer._logs["extra"]["call"]) == [1] * 8


def test_include_padding_tokens_trains_on_the_whole_canvas(llada, tmp_path):
    for whole in (False, True):
        states = spy(early(llada, 4.0), tmp_path, include_padding_tokens=whole)._cycle.states
        assert torch.equal(states.scored, states.canvas == MASK) == whole


def test_alpha_0_without_process_rewards_is_plain_historical_re_enactment(llada, tmp_path):
    """Table 2's +HR: real states, drawn uniformly, under the outcome's advantage alone."""
    model = favour(favour(load_model(llada), END_OF_TURN, -99.0), END_OF_TURN + 1, -99.0)
    trainer = spy(model, tmp_path, entropy_alpha=0.0, process_reward_weight=0.0, num_iterations=1500, max_steps=1)
    cycle = trainer.cycles[0]
    torch.testing.assert_close(
        cycle.drawn_steps.flatten().bincount() / 6000, torch.full((6,), 1 / 6), atol=0.02, rtol=0
    )
    torch.testing.assert_close(cycle.advantages, torch.tensor(trainer._logs["advantages"])[:, None].expand(4, 1500))
    assert not trainer._cycle.states.synthetic


def test_lookahead_1_is_plain_papo_and_more_changes_only_the_process_rewards(llada, tmp_path):
    plain, one, four = (spy(llada, tmp_path, **s) for s in ({}, {"lookahead_steps": 1}, {"lookahead_steps": 4}))
    assert largest_difference(trained_weights(plain.model), trained_weights(one.model)) == 0
    assert torch.equal(plain._cycle.states.canvas, four._cycle.states.canvas)
    assert logged(plain, "process_reward") != logged(four, "process_reward")


def test_diffu_grpo_masks_the_whole_completion_and_15_percent_of_the_prompt(llada, tmp_path):
    trainer = spy(
        early(llada), tmp_path, algorithm="diffu_grpo", num_iterations=200, max_steps=1, per_device_train_batch_size=8
    )
    states, trajectory = trainer._cycle.states, trainer.cycles[0].trajectory
    assert (states.canvas == MASK).all()
    assert int(states.scored.sum()) == 200 * sum(map(len, trajectory.completion_ids))
    assert float((states.prompt_ids == MASK)[states.prompt_mask].float().mean()) == pytest.approx(0.15, abs=0.015)
    assert not states.prompt_mask.all() and MASK not in states.prompt_ids[~states.prompt_mask]


def test_unigrpo_masks_more_of_a_whole_real_canvas_at_each_update(llada, tmp_path):
    trainer = spy(
        early(llada), tmp_path, algorithm="unigrpo", num_iterations=3, max_steps=3, per_device_train_batch_size=32
    )
    shares = [float((batch["states"].canvas == MASK).float().mean()) for batch in trainer.batches]
    assert shares == pytest.approx([0.5, 0.72, 1.0], abs=0.12)
    states = trainer._cycle.states
    assert MASK not in states.prompt_ids and not (states.scored & (states.canvas != MASK)).any()
    assert trainer.cycles[0].trajectory.steps.tolist() == [6] * 32


def test_sapo_finishes_the_states_of_good_rollouts_for_its_bonus(llada, tmp_path):
    """From a state past the last step, every finish is the rollout itself: the bonus then equals the advantage."""
    trainer = spy(llada, tmp_path, algorithm="sapo", sapo_step=99, per_device_train_batch_size=8)
    plain = torch.tensor(trainer._logs["advantages"])
    torch.testing.assert_close(trainer.cycles[0].advantages[:, 0], torch.where(plain > 0, 2 * plain, plain))
    afresh = spy(llada, tmp_path, algorithm="sapo", sapo_step=0, per_device_train_batch_size=8).cycles[0].advantages
    assert torch.equal(afresh[:, 0].isclose(plain), plain <= 0)
