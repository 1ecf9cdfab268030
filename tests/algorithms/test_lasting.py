"""One algorithm serves a run, with its own settings, state, modules and metrics."""

import json
from collections import Counter, defaultdict, deque
from dataclasses import dataclass
from pathlib import Path

import numpy
import pytest
import torch

from tests.algorithms.methods import LATE_STEPS, LearnedBaseline
from tests.journeys.commands import command
from tests.journeys.families import write_data
from tests.shared import ROOT
from tests.tiny import END_OF_TEXT, digits, favour, largest_difference, logged, make_trainer, prompts, trained_weights
from trl_papo import DiffusionRolloutMixin, PAPOConfig, generate, load_model
from trl_papo.algorithms import ALGORITHMS, Algorithm
from trl_papo.algorithms.finding import find_algorithm
from trl_papo.errors import PapoError
from trl_papo.report.runs import read_runs
from trl_papo.sampling.trajectory import NEVER
from trl_papo.training.storable import Stored

PAPO = ALGORITHMS["papo"]
SAVED = {"save_strategy": "steps", "save_steps": 1}


def test_one_object_serves_the_run_and_evaluation_leaves_it_as_it_was(llada, tmp_path):
    seen = []

    class Counting(PAPO):
        cycles = 0

        def advantages(self, rollouts, advantages):
            self.cycles += 1
            self.log_metric("cycles", self.cycles)
            return advantages

        def loss(self, update):
            seen.append(self.cycles)
            return -update.total(update.token_advantages * update.current)

    settings = {"eval_strategy": "steps", "eval_steps": 1, "eval_dataset": prompts(1), "num_iterations": 1}
    trainer = make_trainer(llada, tmp_path, algorithm=Counting, max_steps=3, **settings, **SAVED)
    trainer.train()
    assert (logged(trainer, "cycles"), logged(trainer, "eval_cycles")) == ([1, 2, 3], [2, 3, 4])
    assert seen == [1, 2, 2, 3, 3, 4]
    assert torch.load(tmp_path / "checkpoint-1/training_args.bin", weights_only=False).algorithm.endswith(".Counting")
    assert json.loads((tmp_path / "checkpoint-1/papo_checkpoint.json").read_text())["format_version"] == 2


def test_the_docs_example_takes_its_setting_from_yaml_or_a_flag_and_may_change_it_on_resuming(llada, tmp_path):
    source = Path(LATE_STEPS.partition(":")[0]).read_text()
    assert source.partition("\n\n")[2] in (ROOT / "docs/extending.md").read_text() and source.count("\n") < 40
    (tmp_path / "mine.yaml").write_text(f"algorithm: {LATE_STEPS}\nalgorithm_kwargs:\n  decay: 0.5\n")
    settings = {"config": tmp_path / "mine.yaml", "model_name_or_path": llada, "dataset_name": write_data(tmp_path)}
    settings |= {"reward_funcs": "tests.tiny.digits", "max_completion_length": 8, "logging_steps": 1}
    command("train", **settings, output_dir=tmp_path / "run", max_steps=1)
    changed = {"algorithm_kwargs": '{"decay": 0.75}', "resume_from_checkpoint": True, "max_steps": 2}
    assert "algorithm_kwargs was" in command("train", **settings, **changed, output_dir=tmp_path / "run")
    first, second = (line.metrics for line in read_runs([tmp_path / "run"])[0].log if "baseline" in line.metrics)
    assert 0 < first["baseline"] == pytest.approx(first["reward"] / 2)
    assert second["baseline"] == pytest.approx(0.75 * first["baseline"] + 0.25 * second["reward"])


class Needy(PAPO):
    def __init__(self, config, size: int):
        super().__init__(config)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"algorithm": LATE_STEPS, "algorithm_kwargs": {"decy": 1}}, "no setting of .*Did you mean 'decay'"),
        ({"algorithm": LATE_STEPS, "algorithm_kwargs": {"decay": "high"}}, "takes a float"),
        ({"algorithm": "spg", "algorithm_kwargs": {"spg_gamma": 2}}, "a field of the config itself"),
        ({"algorithm": Needy}, "'size'"),
        ({"algorithm": Needy(None, 1)}, "takes the class"),
        ({"algorithm": dict}, "must be a subclass"),
        ({"algorithm": "tracerl", "algorithm_kwargs": {"gamma": 0.5}}, "set tracerl_value_model"),
        ({"tracerl_value_model": True}, "only algorithm='tracerl'"),
        *(({"algorithm": name, "editing_threshold": 0.5}, "written many times") for name in ("d2", "agrpo", "tracerl")),
    ],
)
def test_settings_with_no_meaning_are_refused(settings, message):
    with pytest.raises(PapoError, match=message):
        PAPOConfig("unused", **settings)


def test_a_registered_method_may_list_any_setting(monkeypatch):
    @dataclass
    class Config(PAPOConfig):
        depth: int = 1

    monkeypatch.setitem(ALGORITHMS, "mine", type("Mine", (PAPO,), {"name": "mine", "settings": ("depth", "beta")}))
    assert PAPOConfig("unused", beta=0.1).beta == 0.1 and Config("unused", algorithm="mine", depth=2).depth == 2
    with pytest.raises(PapoError, match="only algorithm='mine' reads it"):
        Config("unused", depth=2)


def test_steps_are_drawn_by_the_methods_weights(llada, tmp_path):
    class Third(PAPO):
        def step_weights(self, rollouts):
            return (torch.ones_like(rollouts.entropies).cumsum(dim=1) == 3).float()

        def states(self, rollouts):
            drawn.extend(rollouts.drawn_steps[~rollouts.entropies[:, 2].isnan()].flatten().tolist())
            return super().states(rollouts)

    drawn = []
    make_trainer(llada, tmp_path, algorithm=Third).train()
    assert set(drawn) == {2}


@pytest.mark.parametrize("hook", ["step_weights", "group_advantages", "advantages"])
def test_a_result_of_the_wrong_shape_is_refused_by_its_hooks_name(llada, tmp_path, hook):
    with pytest.raises(PapoError, match=rf"^{hook}\(\)"):
        make_trainer(llada, tmp_path, algorithm=type("Wrong", (PAPO,), {hook: lambda *_: torch.ones(5)})).train()


def test_equal_advantages_for_each_token_train_as_one_for_the_state(llada, tmp_path):
    class ByToken(PAPO):
        def advantages(self, rollouts, advantages):
            return advantages[..., None].expand(-1, -1, rollouts.trained.shape[1])

    trainers = [make_trainer(llada, tmp_path / name, algorithm=each) for name, each in (("a", PAPO), ("b", ByToken))]
    for trainer in trainers:
        trainer.train()
    assert largest_difference(*(trained_weights(trainer.model) for trainer in trainers)) < 1e-6


def test_a_module_learns_through_the_loss_at_its_own_rate(llada, tmp_path):
    trainer = make_trainer(llada, tmp_path, algorithm=LearnedBaseline, max_steps=12, learning_rate=1e-9, optim="sgd")
    trainer.train()
    errors = logged(trainer, "baseline_error")
    assert max(errors[-4:]) < errors[0] / 4
    assert largest_difference(trained_weights(trainer.model), trained_weights(load_model(llada))) < 1e-6


def test_a_stored_value_comes_back_with_its_types():
    plain = {(1, "a"): deque([1.5, float("inf")], 3), 2: Counter("aab"), "d": defaultdict(list, x=[{1}]), "n": None}
    noise = torch.Generator().manual_seed(1)
    stored = Stored.of([plain, torch.eye(2).bfloat16(), numpy.arange(3), numpy.float64(2), noise])
    again, tensor, array, number, generator = Stored.from_file(stored.for_file()).value(torch.device("cpu"))
    assert repr(again) == repr(plain) and repr((array, number)) == repr((numpy.arange(3), numpy.float64(2)))
    assert tensor.equal(torch.eye(2).bfloat16()) and torch.rand(1, generator=generator) == torch.rand(
        1, generator=noise
    )


def test_state_that_no_checkpoint_can_hold_is_named(llada, tmp_path):
    class Hoarding(PAPO):
        def advantages(self, rollouts, advantages):
            self.last = rollouts
            return advantages

    with pytest.warns(UserWarning, match="cannot hold the algorithm's last"):
        make_trainer(llada, tmp_path, algorithm=Hoarding, max_steps=1, **SAVED).train()


@pytest.mark.parametrize("name", ["wd1", "espo", "justgrpo", "tracerl"])
def test_a_rollout_that_no_reward_scored_is_as_if_its_group_did_not_have_it(llada, tmp_path, name):
    seen = []

    class Watched(ALGORITHMS[name]):
        def advantages(self, rollouts, advantages):
            seen.append(advantages[:, 0])
            return advantages

    for rewards in ([0.0, 1.0, None, 0.5], [0.0, 1.0, 0.5]):
        sizes = dict.fromkeys(("num_generations", "per_device_train_batch_size"), len(rewards))
        settings = {"algorithm": Watched, "max_steps": 1, "max_completion_length": 4, **sizes}
        make_trainer(llada, tmp_path / str(len(rewards)), lambda given=rewards, **_: given, **settings).train()
    assert seen[0][2] == 0 and seen[0][[0, 1, 3]].tolist() == pytest.approx(seen[1].tolist())


class ByGenerate(DiffusionRolloutMixin):
    def rollout(self, prompt_ids):
        self.seen = generate(self.model, prompt_ids, self.sampling_config())
        return self.seen


@pytest.mark.parametrize(("name", "is_whole"), [("unigrpo", True), ("papo", False)])
def test_a_mixin_that_calls_generate_fills_the_whole_canvas_where_the_method_needs_it(llada, tmp_path, name, is_whole):
    model = favour(load_model(llada), END_OF_TEXT, 30.0)
    trainer = make_trainer(model, tmp_path, algorithm=name, max_steps=1, rollout_mixin=f"{__name__}.ByGenerate")
    trainer.train()
    assert bool((trainer.seen.commit_step != NEVER).all()) == is_whole


def test_the_adaptive_entropy_coefficient_steps_once_an_update_on_a_block_model(checkpoints, tmp_path):
    settings = {"use_adaptive_entropy": True, "entropy_target": 99.0, "entropy_coef_delta": 0.001, "max_steps": 2}
    trainer = make_trainer(checkpoints["sdar"], tmp_path, digits, states_per_update=3, **settings)
    trainer.train()
    assert logged(trainer, "entropy_coef") == pytest.approx([0.001, 0.002])


def test_every_hook_says_what_it_does():
    public = [each for name, each in vars(Algorithm).items() if callable(each) and not name.startswith("_")]
    page = (ROOT / "docs/extending.md").read_text()
    assert [each.__name__ for each in public if not each.__doc__ or f"`{each.__name__}" not in page] == []


def test_the_docs_example_of_a_loss_follows_the_runs_progress_and_gets_no_warning(llada, tmp_path, recwarn):
    path = ROOT / "examples/weighted_regression.py"
    assert path.read_text().partition("\n\n")[2] in (ROOT / "docs/extending.md").read_text()
    seen = []

    class Watched(find_algorithm(f"{path}:WeightedRegression")):
        def loss(self, update):
            seen.append((self.trainer_state.global_step, self.trainer_state.max_steps))
            assert 1 / 2 <= update.weights[update.scored].min() <= update.weights.max() <= 1 / 0.4
            return super().loss(update)

    trainer = make_trainer(llada, tmp_path, algorithm=Watched, max_steps=2, beta=0.1)
    trainer.train()
    assert sorted(set(seen)) == [(0, 2), (1, 2)] and logged(trainer, "kl")[1] > 0
    assert not [str(each.message) for each in recwarn if "Watched" in str(each.message)]


def _reinforce(self, update):
    return -update.total(update.token_advantages * update.current)


@pytest.mark.parametrize(
    ("members", "outcome", "message"),
    [
        ({"loss": _reinforce}, UserWarning, "beta has no effect"),
        ({"loss": lambda _, update: update.token_kl()}, UserWarning, "not one number for each of"),
        ({"group_advantage": None}, UserWarning, "Did you mean group_advantages"),
        ({"loss": lambda _, update: update.old.sum(dim=(1, 2))}, PapoError, "with its gradient"),
        ({"states": lambda _, rollouts: rollouts.trained}, PapoError, "gave a Tensor"),
        ({"states": lambda _, rollouts: rollouts.masking(rollouts.trained)}, PapoError, "by rollouts.rows"),
        ({"advantages": lambda self, _, given: self.log_metric("reward", 7) or given}, PapoError, "trainer logs too"),
    ],
)
def test_a_newcomers_mistake_is_named(llada, tmp_path, members, outcome, message):
    method = type("Mine", (ALGORITHMS["unigrpo"],), members)
    with (pytest.warns if outcome is UserWarning else pytest.raises)(outcome, match=message):
        make_trainer(llada, tmp_path, algorithm=method, max_steps=1, num_iterations=2, beta=0.1).train()
