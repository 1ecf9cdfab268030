"""The methods' gradients against the true policy gradient, TRL's, and d1's."""

import itertools
import math
from dataclasses import replace

import pytest
import torch
from transformers import AutoModelForCausalLM
from trl import GRPOConfig, GRPOTrainer

from tests.algorithms.support import MASK, algorithm, rollouts_of
from tests.spy import Spy
from tests.tiny import (
    largest_difference,
    make_trainer,
    prompts,
    trained_weights,
    write_causal,
    write_checkpoint,
)
from trl_papo import SamplingConfig, load_model
from trl_papo.cli.main import main
from trl_papo.cli.parsing import parse_settings
from trl_papo.cli.train import SETTINGS
from trl_papo.models.families.llada import LLaDAConfig, LLaDAModelLM
from trl_papo.sampling import Sampler
from trl_papo.training.batches import Cycle

WORDS, LENGTH, PROMPT = (1, 3), 3, [1, 3]
SGD = {"optim": "sgd", "max_grad_norm": 0.0, "learning_rate": 1.0, "max_steps": 1, "num_iterations": 1}


def two_word_model(seed=0):
    """It never writes the end of text, 0, or the mask, 2."""
    torch.manual_seed(seed)
    sizes = {"d_model": 8, "n_layers": 1, "n_heads": 2, "mlp_hidden_size": 8, "vocab_size": 4, "init_std": 0.4}
    model = LLaDAModelLM(LLaDAConfig(**sizes, mask_token_id=MASK, eos_token_id=0, pad_token_id=0)).eval()
    model.get_output_embeddings().bias = torch.nn.Parameter(torch.tensor([-99.0, 0, -99, 0]))
    return model


def chance(model, tokens, steps, temperature):
    """Of writing these tokens, given the step at which each position is chosen."""
    result = 1.0
    for place, step in enumerate(steps):
        canvas = [token if earlier < step else MASK for token, earlier in zip(tokens, steps, strict=True)]
        logits = model(torch.tensor([PROMPT + canvas])).logits[0, len(PROMPT) + place]
        result = result * (logits / temperature).softmax(dim=0)[tokens[place]]
    return result


@pytest.mark.parametrize(
    ("name", "sampling", "exact"),
    [
        ("justgrpo", {"temperature": 1.0}, True),
        ("agrpo", {"temperature": 0.7, "remasking": "random"}, True),
        ("wd1", {"temperature": 1.0, "remasking": "random"}, False),
    ],
)
def test_over_every_trajectory_the_gradient_is_that_of_the_expected_reward(name, sampling, exact):
    model, method = two_word_model(), algorithm(name, beta=0.0)
    config = method.sampling(SamplingConfig(max_completion_length=LENGTH, diffusion_steps=LENGTH, **sampling))
    sampler = Sampler(model, config, torch.Generator().manual_seed(0))
    orders = [(0, 1, 2)] if name == "justgrpo" else list(itertools.permutations(range(LENGTH)))
    tokens, steps = zip(*itertools.product(itertools.product(WORDS, repeat=LENGTH), orders), strict=True)
    chances = torch.stack([chance(model, *each, config.temperature) for each in zip(tokens, steps, strict=True)])
    chances = chances / len(orders)
    rewards = torch.tensor([float(a == c != b) for a, b, c in tokens])  # no single token earns it
    wanted = torch.autograd.grad((chances * rewards).sum(), list(model.parameters()))

    # These are the trajectories, and the chances, of the real sampler.
    drawn = sampler.rollout([PROMPT] * 20_000)
    listed = torch.tensor([first + second for first, second in zip(tokens, steps, strict=True)])
    matches = (torch.cat([drawn.tokens, drawn.commit_step], dim=1) == listed[:, None]).all(dim=2)
    assert matches.any(dim=0).all() and (matches.float().mean(dim=1) - chances).abs().max() < 0.01

    count = {"justgrpo": LENGTH, "agrpo": 600, "wd1": 1}[name]  # AGRPO's draws are stratified, so many are near exact
    rollouts = rollouts_of([LENGTH] * len(tokens), steps, count)
    trajectory = replace(
        drawn,
        **{
            key: getattr(drawn, key)[matches.int().argmax(dim=1)]
            for key in vars(drawn)
            if torch.is_tensor(getattr(drawn, key))
        },
    )
    rollouts = replace(rollouts, trajectory=trajectory)
    states, rows = method.states(rollouts), rollouts.rows
    cycle = Cycle(sampler, method.policy(sampler), states, rewards[rows], rows, None, None, count, rows, torch.ones(()))
    current, _ = cycle.policy.log_probs(states)
    losses = method.loss(cycle.update(cycle.micro_batch(0, len(tokens))["places"], current, (0.8, 1.2)))
    got = torch.autograd.grad(-LENGTH * (chances.detach() * losses).sum(), list(model.parameters()))

    got, wanted = (torch.cat([part.flatten() for part in each]) for each in (got, wanted))
    error = float((got - wanted).norm() / wanted.norm())
    assert error < {"justgrpo": 1e-5, "agrpo": 5e-3}[name] if exact else error > 0.3


def test_at_block_length_1_justgrpo_has_the_gradient_of_trls_own_trainer(tmp_path):
    causal, ours = write_causal(write_checkpoint("dream", tmp_path / "causal")), tmp_path / "ours"
    assert main(["convert", "--model_name_or_path", causal, "--block_length", "1", "--output_dir", str(ours)]) == 0

    def distinct(completion_ids, **_):
        return [math.sin(sum(ids) + place) for place, ids in enumerate(completion_ids)]

    shared = {**SGD, "max_completion_length": 24, "per_device_train_batch_size": 8, "shuffle_dataset": False}
    trainer = make_trainer(ours, tmp_path / "a", distinct, Spy, algorithm="justgrpo", block_length=None, **shared)
    trainer.train()
    trajectory = trainer.cycles[0].trajectory
    assert min(map(len, trajectory.completion_ids)) < 24 == max(map(len, trajectory.completion_ids))

    def same_rollouts(texts, grpo):
        ids = grpo.processing_class(texts).input_ids
        return {"prompt_ids": ids, "completion_ids": trajectory.completion_ids, "logprobs": None}

    own = {"loss_type": "dr_grpo", "scale_rewards": "group", "num_generations": 4, "use_cpu": True, "bf16": False}
    args = GRPOConfig(str(tmp_path / "b"), save_strategy="no", **own, **shared)
    theirs = GRPOTrainer(causal, distinct, args, prompts(), rollout_func=same_rollouts)
    theirs.train()
    assert largest_difference(trained_weights(trainer.model), trained_weights(theirs.model)) < 2e-6
    start = trained_weights(AutoModelForCausalLM.from_pretrained(causal))
    assert largest_difference(start, trained_weights(theirs.model)) > 1e-2


def test_the_config_of_diffu_grpo_gives_d1s_gradient(llada, tmp_path):
    """d1 takes a mean over all the micro-batch's tokens, and does not divide logits by the temperature."""
    recipe = parse_settings(SETTINGS, ["--config", "diffu_grpo"], command="train", description="", example="")
    model, settings = load_model(llada), recipe | SGD | {"gradient_accumulation_steps": 1, "max_completion_length": 40}
    trainer = make_trainer(llada, tmp_path, trainer_class=Spy, **settings)
    trainer.train()
    (batch,) = trainer.batches
    states, objective = batch["states"], 0
    assert len(states.scored.sum(dim=1).unique()) > 1 and recipe["temperature"] != 1
    for row, advantage in enumerate(batch["advantages"]):
        logits = model(torch.cat([states.prompt_ids[row], states.canvas[row]])[None]).logits[0, -40:]
        objective += advantage * logits.log_softmax(dim=1)[range(40), states.targets[row]][states.scored[row]].sum()
    (objective / states.scored.sum()).backward()
    stepped = {name: (weight + weight.grad).detach() for name, weight in model.named_parameters()}
    assert largest_difference(stepped, trained_weights(trainer.model)) < 2e-6
