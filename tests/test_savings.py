"""Each exact saving does less work, and changes no log-probability and no gradient."""

from contextlib import contextmanager

import pytest
import torch
from peft import LoraConfig, get_peft_model

from tests.spy import Spy
from tests.tiny import MASK, PROMPTS, largest_difference, logged, make_trainer, prompts, trained_weights
from tests.unsaving import half_tied, without_savings
from trl_papo import SamplingConfig, load_model
from trl_papo.algorithms import ALGORITHMS
from trl_papo.algorithms.papo import PAPO
from trl_papo.models.families import family as families
from trl_papo.models.families.sdar import SDAR
from trl_papo.models.layers import ragged
from trl_papo.models.scoring.packing import can_pack
from trl_papo.models.scoring.policy import States
from trl_papo.sampling import Sampler

SGD = {"optim": "sgd", "learning_rate": 0.1, "max_grad_norm": 0.0, "max_steps": 2, "per_device_train_batch_size": 8}


@contextmanager
def embedded(model):
    """The ids that each pass embeds, and whether it keeps gradients."""
    passes = []
    with model.get_input_embeddings().register_forward_pre_hook(
        lambda _, ids: passes.append((ids[0].flatten().tolist(), torch.is_grad_enabled()))
    ):
        yield passes


def some_states(sampler, kind):
    """Of groups with unequal prompts: a state twice, two in one block, and one that scores nothing."""
    torch.manual_seed(0)
    trajectory = sampler.rollout(PROMPTS + PROMPTS[:2], whole_canvas=True)
    rows, steps = torch.cartesian_prod(torch.arange(7), torch.tensor([0, 4, 4, 5, 9, 99])).unbind(1)
    canvas, scored, targets = trajectory.state(rows, steps), trajectory.predicted(rows, steps), trajectory.tokens[rows]
    if kind != "replayed":
        masked = torch.rand(canvas.shape) < 0.4
        canvas, scored = targets.masked_fill(masked, sampler.special.mask), masked & (torch.rand(canvas.shape) < 0.5)
    return States(
        trajectory.prompt_ids[rows], trajectory.prompt_mask[rows], canvas, targets, scored, kind == "synthetic"
    )


@pytest.mark.parametrize(("cfg_scale", "row_by_row"), [(0.0, True), (0.7, True), (0.7, False)])
@pytest.mark.parametrize("kind", ["replayed", "synthetic", "a user's own"])
@pytest.mark.every_family
def test_sharing_and_leaving_out_padding_change_nothing(checkpoint, kind, cfg_scale, row_by_row, monkeypatch):
    monkeypatch.setattr(ragged, "LEAST_SAVING", 0 if row_by_row else 10**9)
    model = load_model(checkpoint)
    config = SamplingConfig(
        max_completion_length=11, block_length=4, diffusion_steps=11, temperature=0.9, cfg_scale=cfg_scale
    )
    sampler = Sampler(model, config)
    states, weights = some_states(sampler, kind), [each for each in model.parameters() if each.requires_grad]
    scales = torch.randn(states.canvas.shape) / 20

    def scored():
        values, entropy = sampler.policy.log_probs(states, "trained")
        gradients = torch.autograd.grad(((values + entropy) * scales).sum(), weights, materialize_grads=True)
        return values, entropy, sampler.policy.frozen_log_probs(states, 3), *gradients

    with without_savings():
        wanted = scored()
    torch.testing.assert_close(scored(), wanted, atol=3e-5, rtol=1e-4)
    torch.testing.assert_close(wanted[2], wanted[0], atol=3e-5, rtol=0)


def test_a_block_model_is_fed_a_groups_prompt_once_and_a_rollouts_finished_blocks_once(checkpoints):
    model, prompt = load_model(checkpoints["sdar"]), list(range(20, 32))
    sampler = Sampler(
        model, SamplingConfig(max_completion_length=16, temperature=1.0), torch.Generator().manual_seed(0)
    )
    trajectory = sampler.rollout([prompt] * 3, whole_canvas=True)
    rows, steps = torch.cartesian_prod(torch.arange(3), torch.tensor([5, 6, 6, 14])).unbind(1)
    given = trajectory.prompt_ids[rows], trajectory.prompt_mask[rows], trajectory.state(rows, steps)
    states = States(*given, trajectory.tokens[rows], trajectory.predicted(rows, steps), synthetic=False)
    with embedded(model) as passes:
        sampler.policy.frozen_log_probs(states, 3)
    assert [len(ids) for ids, _ in passes] == [12 + 3 * (3 + 3) * 4]  # three finished blocks, and three distinct states


def test_a_family_with_its_own_attention_rule_is_not_packed(checkpoints, monkeypatch):
    monkeypatch.setattr(families, "_FAMILIES", list(families._FAMILIES))  # or the subclass would outlast the test

    class Own(SDAR):
        def visible(self, *args):
            return super().visible(*args)

    config = load_model(checkpoints["sdar"]).config
    assert can_pack(SDAR(config)) and not can_pack(Own(config))


@pytest.mark.parametrize("family", ["llada", "dream", "sdar", "llada2"])
def test_padding_is_never_embedded_in_a_rollout_or_a_replay(checkpoints, family):
    model = load_model(checkpoints[family])
    sampler = Sampler(model, SamplingConfig(max_completion_length=8, block_length=4, kv_cache="dual"))
    with embedded(model) as passes:
        trajectory = sampler.rollout(PROMPTS)
        blank = torch.full_like(trajectory.tokens, sampler.special.mask)
        sampler.policy.log_probs(States(trajectory.prompt_ids, trajectory.prompt_mask, blank, blank, blank > 0, True))
    assert sampler.special.pad in trajectory.prompt_ids and sampler.special.pad not in passes[0][0] + passes[-1][0]


@pytest.mark.parametrize("kv_cache", ["none", "prefix"])
@pytest.mark.parametrize("family", ["llada", "dream", "converted", "llada2"])
def test_attending_row_by_row_changes_no_rollout(checkpoints, family, kv_cache, monkeypatch):
    config = SamplingConfig(max_completion_length=8, block_length=4, kv_cache=kv_cache, cfg_scale=0.5)
    sampler = Sampler(load_model(checkpoints[family]), config)
    with without_savings():
        wanted = sampler.rollout(PROMPTS)
    monkeypatch.setattr(ragged, "LEAST_SAVING", 0)
    torch.testing.assert_close(sampler.rollout(PROMPTS).entropy, wanted.entropy, equal_nan=True, atol=1e-4, rtol=0)


@pytest.mark.parametrize("extra", [{}, {"cfg_scale": 0.5}, {"confidence_threshold": 0.9}], ids=str)
@pytest.mark.parametrize("family", ["llada", "dream", "bert"])
def test_a_groups_rollouts_run_once_until_they_part(checkpoints, family, extra):
    model = load_model(checkpoints[family])
    config = SamplingConfig(max_completion_length=8, diffusion_steps=8, temperature=1.0, top_k=2, **extra)

    def rolled_out():
        with embedded(model) as passes:
            trajectory = Sampler(model, config, torch.Generator().manual_seed(0)).rollout(
                [PROMPTS[1]] * 8, whole_canvas=True
            )
        cells = (len(PROMPTS[1]) + 8) * (2 if config.cfg_scale else 1)
        return trajectory, [len(ids) // cells for ids, _ in passes]

    with without_savings():
        wanted, all_rows = rolled_out()
    ours, rows = rolled_out()
    assert torch.equal(ours.tokens, wanted.tokens) and torch.equal(ours.commit_step, wanted.commit_step)
    torch.testing.assert_close(ours.entropy, wanted.entropy, equal_nan=True, atol=1e-4, rtol=0)
    states = [wanted.state(torch.arange(8), torch.full((8,), step)) for step in range(8)]
    assert rows == [len(state.unique(dim=0)) for state in states]
    assert set(all_rows) == {8} and any(1 < count < 8 for count in rows)


def test_an_update_feeds_equal_states_once(llada):
    model = load_model(llada)
    prompt, targets = torch.ones((3, 2), dtype=torch.long), torch.arange(20, 32).view(3, 4)
    states = States(prompt, prompt.bool(), torch.full_like(targets, MASK), targets, targets > 0, synthetic=False)
    with embedded(model) as passes:
        Sampler(model.train(), SamplingConfig()).policy.log_probs(states)
    assert passes == [([1, 1, *[MASK] * 4], True)]


@pytest.mark.parametrize("family", ["llada", "sdar"])
def test_shared_states_give_the_same_gradient_every_time_on_two_threads(checkpoints, family):
    model, prompt, targets = (
        load_model(checkpoints[family]),
        torch.ones((1000, 4)).long(),
        torch.randint(20, 40, (1000, 4)),
    )
    targets[:, 1:] = 20  # few rollouts, for a block model
    states = States(prompt, prompt.bool(), torch.full_like(targets, MASK), targets, targets > 0, synthetic=False)
    policy, weight = Sampler(model, SamplingConfig()).policy, model.get_input_embeddings().weight
    threads, scales = torch.get_num_threads(), torch.randn(targets.shape)
    torch.set_num_threads(2)
    try:
        gradients = [torch.autograd.grad(policy.log_probs(states)[0], weight, scales)[0] for _ in range(8)]
    finally:
        torch.set_num_threads(threads)
    assert all(torch.equal(gradients[0], each) for each in gradients)


def trained(checkpoint, folder, rewards=half_tied, **settings):
    torch.manual_seed(0)
    trainer = make_trainer(checkpoint, folder, rewards, Spy, **{**SGD, "shuffle_dataset": False, **settings})
    start = trained_weights(trainer.model)
    with embedded(trainer.model) as passes:
        trainer.train()
    trainer.tokens = {keeps: sum(len(ids) for ids, own in passes if own == keeps) for keeps in (False, True)}
    assert largest_difference(start, trained_weights(trainer.model)) > 1e-4
    return trainer


def compared(checkpoint, folder, **settings):
    short = trained(checkpoint, folder / "short", **settings)
    with without_savings():
        long = trained(checkpoint, folder / "long", **settings)
    assert largest_difference(trained_weights(short.model), trained_weights(long.model)) < 1e-5
    assert logged(short, "loss") == pytest.approx(logged(long, "loss"), abs=1e-4)
    return short, long


@pytest.mark.every_family
def test_training_ends_with_the_same_weights(checkpoint, tmp_path):
    short, long = compared(checkpoint, tmp_path, cfg_scale=0.5, states_per_update=2, loss_type="bnpo")
    assert short.tokens[True] <= long.tokens[True] / 2 and short.tokens[False] < long.tokens[False]


@pytest.mark.parametrize("algorithm", [name for name in ALGORITHMS if name != "papo"])
def test_every_method_ends_with_the_same_weights(checkpoints, tmp_path, algorithm):
    short, long = compared(checkpoints["converted"], tmp_path, algorithm=algorithm, learning_rate=0.02)
    assert short.tokens[True] < long.tokens[True] * 0.6


class AlsoImitates(PAPO):
    process_reward_weight = 0.0

    def loss(self, update):
        return -update.total(update.current) / 20


@pytest.mark.parametrize(
    "settings",
    [
        {"beta": 0.1, "peft_config": LoraConfig()},
        {"entropy_coef": 0.1},
        {"top_entropy_quantile": 0.5},
        {"algorithm": f"{__name__}.AlsoImitates"},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_a_state_with_no_advantage_runs_where_something_else_trains_it(llada, tmp_path, settings):
    short, _ = compared(llada, tmp_path, **settings)
    assert all(batch["states"].scored.any(dim=1).all() for batch in short.batches)


@pytest.mark.parametrize(("accumulated", "generated"), [(1, 2), (2, 2), (2, 1), (3, 1)])
def test_the_old_policy_is_left_out_exactly_while_the_weights_stand(llada, tmp_path, accumulated, generated):
    """Also where updates and cycles do not line up, and where an epoch ends an update early."""
    settings = {"gradient_accumulation_steps": accumulated, "steps_per_generation": generated, "max_steps": 6}
    settings |= {"num_iterations": 3 if accumulated < 3 else 2, "per_device_train_batch_size": 4}
    short, _ = compared(llada, tmp_path, train_dataset=prompts(5), **settings)
    has_old = ["old_per_token_logps" in batch for batch in short.batches]
    assert not has_old[0] and any(has_old)


def test_dropout_keeps_the_old_policy(llada, tmp_path):
    with pytest.warns(UserWarning, match="Dropout is on"):
        trainer = trained(llada, tmp_path, peft_config=LoraConfig(lora_dropout=0.5), disable_dropout=False)
    assert "old_per_token_logps" in trainer.batches[0]


def test_under_dropout_equal_states_draw_their_own(checkpoints):
    adapter = LoraConfig(lora_dropout=0.5, target_modules=["v_proj"], init_lora_weights=False)
    model = get_peft_model(load_model(checkpoints["sdar"]), adapter)
    policy, ones = Sampler(model.train(), SamplingConfig()).policy, torch.ones((2, 4), dtype=torch.long)
    states = States(ones, ones.bool(), ones * policy.mask_id, ones, ones.bool(), synthetic=False)
    assert not torch.equal(*policy.log_probs(states)[0])
    nothing = policy.log_probs(states.only(torch.tensor([False, False])))[0]
    assert nothing.requires_grad and not nothing.any()


def test_the_logged_entropy_is_the_mean_of_the_states_that_ran(llada, tmp_path):
    trainer = trained(llada, tmp_path, beta=0.0, max_steps=1)
    (batch,), policy = trainer.batches, trainer._cycle.policy.on(load_model(llada))
    assert torch.equal(batch["states"].scored.any(dim=1), batch["advantages"] != 0)
    entropy = policy.log_probs(batch["states"], "logged")[1].sum() / batch["states"].scored.sum()
    assert logged(trainer, "entropy") == pytest.approx([entropy.item()])


@pytest.mark.parametrize(("algorithm", "per_pass"), [("justgrpo", [16] * 4), ("d2", [1] * 8)])
def test_a_pass_of_a_block_model_holds_a_bounded_number_of_states(checkpoints, tmp_path, algorithm, per_pass):
    """d2 masks each state's prompt in another way, so its states share nothing."""
    settings = {"max_completion_length": 64, "diffusion_steps": 64, "max_steps": 1, "num_iterations": 1}
    trainer = trained(checkpoints["sdar"], tmp_path, algorithm=algorithm, include_padding_tokens=True, **settings)
    assert [batch["places"].shape[1] for batch in trainer.batches] == per_pass
