import copy
from collections import Counter
from functools import partial

import pytest
import torch
from safetensors.torch import load_file
from torch.overrides import TorchFunctionMode

from tests.sampling import literal
from tests.sampling.streams import passes
from tests.shared import CHECKPOINTS
from tests.tiny import END_OF_TEXT, END_OF_TURN, MASK, PROMPTS, STOPS, VOCABULARY, favour
from trl_papo import SamplingConfig, generate, load_model
from trl_papo.errors import PapoError
from trl_papo.models.layers import fused
from trl_papo.models.scoring import head
from trl_papo.models.scoring.policy import Policy
from trl_papo.sampling import Sampler
from trl_papo.sampling.loop import Denoiser
from trl_papo.sampling.predict import predict_tokens
from trl_papo.sampling.schedule import split_canvas

SMALL = {"max_completion_length": 12, "block_length": 4, "diffusion_steps": 6}


def states_of(trajectory, row):
    steps = torch.arange(int(trajectory.steps[row]))
    return trajectory.state(torch.full_like(steps, row), steps)


def stopping_model(checkpoint):
    """One whose completions end at different places."""
    plain = load_model(checkpoint)
    for amount in torch.arange(0.0, 6, 0.1).tolist():
        model = favour(copy.deepcopy(plain), END_OF_TURN, amount)
        lengths = {len(ids) for ids in generate(model, PROMPTS, SamplingConfig(**SMALL)).completion_ids}
        if min(lengths) <= 8 and len(lengths) > 1:
            return model
    raise AssertionError("no bias gave completions of different lengths")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def fed(monkeypatch):
    """The rows, columns and outputs read of every forward pass."""
    passes, plain = [], Policy.hidden

    def spy(self, frame, read, fed=None, cache=None):
        passes.append((len(frame.ids), len(range(frame.ids.shape[1])[fed or slice(None)]), int(read.sum())))
        return plain(self, frame, read, fed, cache)

    monkeypatch.setattr(Policy, "hidden", spy)
    return passes


@pytest.mark.parametrize(
    ("family", "config"),
    [
        ("llada", SamplingConfig(max_completion_length=32, block_length=8, diffusion_steps=16)),
        ("sdar", SamplingConfig(max_completion_length=16)),
        ("sdar-moe", SamplingConfig(max_completion_length=16)),
        ("llada2-moe", SamplingConfig(max_completion_length=40)),
        ("llada2-moe", SamplingConfig(max_completion_length=40, confidence_threshold=0.7)),
        ("a2d-qwen3-bd3lm", SamplingConfig(max_completion_length=64, diffusion_steps=32)),
        *(
            (name, SamplingConfig(max_completion_length=32, block_length=8, diffusion_steps=16))
            for name in ("llada-moe", "a2d-qwen3-mdlm", "mmada")
        ),
    ],
)
def test_greedy_completions_equal_the_familys_own_alone_and_in_a_ragged_batch(family, config):
    folder = CHECKPOINTS / family
    model, expected = load_model(folder), load_file(folder / "expected.safetensors")
    kinds = "prompt", "threshold_completion" if config.confidence_threshold else "completion"
    prompts, wanted = ([expected[f"{kind}_{i}"].tolist() for i in range(3)] for kind in kinds)
    assert generate(model, prompts, config).completion_ids == wanted
    assert [generate(model, [prompt], config).completion_ids[0] for prompt in prompts] == wanted


@pytest.mark.parametrize("extra", [{}, {"cfg_scale": 1.5}, {"confidence_threshold": 0.12}], ids=str)
def test_a_ragged_batch_passes_through_the_states_of_a_literal_loop(checkpoint, extra):
    """So sharing the first step, leaving early, SDAR's cache and skipping unread positions change nothing."""
    model = stopping_model(checkpoint)
    trajectory = generate(model, PROMPTS, SamplingConfig(**SMALL, **extra))
    threshold = extra.get("confidence_threshold")
    per_step = 1 if threshold and model.config.model_type not in literal.IN_BLOCKS else 2
    for row, prompt in enumerate(PROMPTS):
        states, completion = literal.denoise(model, prompt, 12, 4, per_step, extra.get("cfg_scale", 0), threshold)
        assert trajectory.completion_ids[row] == completion
        ours = states_of(trajectory, row)[:, : len(states[0])].tolist()
        assert ours == states[: len(ours)]


def test_a_settled_rollout_leaves_the_batch_and_changes_no_sampled_completion(checkpoint, fed):
    model, config = favour(load_model(checkpoint), END_OF_TURN, 3.0), SamplingConfig(**SMALL, temperature=1.0)
    results = []
    for whole_canvas in (False, True):
        fed.clear()
        sampler = Sampler(model, config, torch.Generator().manual_seed(0))
        trajectory = sampler.rollout(PROMPTS * 3, whole_canvas=whole_canvas, denoiser=Denoiser)
        results.append((trajectory, sum(rows for rows, _, _ in fed)))
    (early, early_rows), (whole, whole_rows) = results
    assert early.completion_ids == whole.completion_ids
    assert early_rows < whole_rows
    pairs = torch.cartesian_prod(torch.arange(15), torch.arange(6)).unbind(1)
    assert early.cut(early.prediction(*pairs)) == whole.cut(whole.prediction(*pairs))
    assert MASK not in early.tokens


def test_a_group_runs_its_first_step_once_and_only_masked_positions_are_read(llada, fed):
    model = favour(favour(load_model(llada), END_OF_TURN, -99.0), END_OF_TEXT, -99.0)
    generate(model, [PROMPTS[0]] * 3 + [PROMPTS[1]] * 3, SamplingConfig(**SMALL, temperature=1.0))
    assert [(rows, read) for rows, _, read in fed] == [(2, 24), (6, 60), (6, 48), (6, 36), (6, 24), (6, 12)]


def test_unread_positions_skip_the_last_layers_mlp_and_the_head_runs_in_chunks(llada, monkeypatch):
    model, mlp_rows, head_rows = load_model(llada), [], []
    whole = generate(model, PROMPTS[:1], SamplingConfig(**SMALL))
    model.model.transformer.blocks[-1].up_proj.register_forward_hook(lambda _, x, y: mlp_rows.append(len(y)))
    project = model.get_output_embeddings().forward
    model.get_output_embeddings().forward = lambda hidden: head_rows.append(len(hidden)) or project(hidden)
    monkeypatch.setattr(head, "CHUNK_ELEMENTS", 5 * VOCABULARY)
    assert generate(model, PROMPTS[:1], SamplingConfig(**SMALL)).completion_ids == whole.completion_ids
    assert mlp_rows[:2] == [12, 10]
    assert head_rows[:5] == [4, 4, 4, 5, 5]  # 12 and 10 positions, in equal chunks of at most 5


def test_running_the_mlp_in_parts_changes_nothing(checkpoints, monkeypatch):
    model = load_model(checkpoints["dream"])
    whole = generate(model, PROMPTS, SamplingConfig(**SMALL))
    monkeypatch.setattr(fused.RolloutArithmetic, "tokens_at_once", 7)
    torch.testing.assert_close(generate(model, PROMPTS, SamplingConfig(**SMALL)).entropy, whole.entropy, equal_nan=True)


@pytest.mark.parametrize("family", ["sdar", "converted"])
@pytest.mark.parametrize("denoiser", [Denoiser, None])
def test_a_block_model_feeds_only_the_blocks_that_are_not_yet_cached(checkpoints, denoiser, family):
    sampler = Sampler(load_model(checkpoints[family]), SamplingConfig(**SMALL))
    work = partial(sampler.rollout, [PROMPTS[2]], whole_canvas=True, denoiser=denoiser)
    assert passes(sampler.model, work) == [12, 4, 8, 4, 8, 4]


@pytest.mark.parametrize(("kv_cache", "columns"), [("prefix", [20, 12, 20, 8, 20, 4]), ("dual", [20, 4] * 3)])
@pytest.mark.parametrize("family", ["llada", "dream"])
def test_a_cache_feeds_what_fast_dllm_does(checkpoints, family, kv_cache, columns):
    sampler = Sampler(load_model(checkpoints[family]), SamplingConfig(**SMALL, kv_cache=kv_cache))
    fed = passes(sampler.model, lambda: sampler.rollout([PROMPTS[2]], whole_canvas=True))
    assert fed == [width + (family == "dream" and width < 20) for width in columns]


@pytest.mark.parametrize("cfg_scale", [0.0, 1.0])
@pytest.mark.parametrize("kv_cache", ["prefix", "dual"])
@pytest.mark.parametrize("family", ["llada", "dream", "sdar"])
def test_a_cached_pass_on_a_blocks_opening_state_equals_the_full_pass(
    checkpoints, monkeypatch, family, kv_cache, cfg_scale
):
    compared, plain = [], Policy.hidden

    def twice(self, frame, read, fed=None, cache=None):
        """After each opening pass, feed the same state again through the cache that it left."""
        result = plain(self, frame, read, fed, cache)
        if family == "sdar":
            compared.append((result, plain(self, frame, read)))
        elif fed.start == 0:
            start = int(read.any(dim=0).nonzero().min())
            window = slice(start - self.family.shift, start + 4 if kv_cache == "dual" else fed.stop)
            read = read & (torch.arange(read.shape[1]) < window.stop)
            compared.append((plain(self, frame, read, window, cache), plain(self, frame, read)))
        return result

    monkeypatch.setattr(Policy, "hidden", twice)
    config = SamplingConfig(**SMALL, kv_cache=kv_cache, cfg_scale=cfg_scale)
    Sampler(load_model(checkpoints[family]), config).rollout(PROMPTS, whole_canvas=True, denoiser=Denoiser)
    assert len(compared) >= 3
    for cached, full in compared:
        torch.testing.assert_close(cached, full, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "extra", [{"kv_cache": "prefix"}, {"kv_cache": "dual", "confidence_threshold": 0.12, "cfg_scale": 1}], ids=str
)
@pytest.mark.parametrize("family", ["llada", "dream"])
def test_cached_completions_do_not_depend_on_the_batch(checkpoints, family, extra):
    model, config = stopping_model(checkpoints[family]), SamplingConfig(**SMALL, **extra)
    batch, alone = generate(model, PROMPTS, config), [generate(model, [prompt], config) for prompt in PROMPTS]
    assert batch.completion_ids == [one.completion_ids[0] for one in alone]
    assert [batch.step_predictions(row) for row in range(5)] == [one.step_predictions(0) for one in alone]


@pytest.mark.parametrize("family", ["llada", "dream"])
def test_a_caches_later_steps_are_full_passes_with_the_opening_keys_and_values(checkpoints, family):
    model, results = load_model(checkpoints[family]), set()
    for kv_cache in (None, "prefix", "dual"):
        config = SamplingConfig(**{**SMALL, "diffusion_steps": 12}, kv_cache=kv_cache or "none")
        trajectory = Sampler(model, config).rollout(PROMPTS, whole_canvas=True)
        wanted = [literal.denoise(model, prompt, 12, 4, 1, kv_cache=kv_cache)[0] for prompt in PROMPTS]
        assert [states_of(trajectory, row).tolist() for row in range(len(PROMPTS))] == wanted
        results.add(str(wanted))
    assert len(results) == 3


def test_under_the_dual_cache_later_blocks_keep_the_opening_prediction(llada):
    config = SamplingConfig(**SMALL, kv_cache="dual", temperature=1.0)
    trajectory = Sampler(load_model(llada), config).rollout(PROMPTS, whole_canvas=True)
    for record in (trajectory.predictions, trajectory.entropy):
        assert torch.equal(record[:, 0, 4:], record[:, 1, 4:])
        assert not torch.equal(record[:, 1, 8:], record[:, 2, 8:])


@pytest.mark.parametrize(
    ("length", "block", "steps"), [(13, 5, 7), (7, 7, 1), (10, 3, 4), (9, 4, 9), (5, 2, 99), (1, 1, 1)]
)
def test_lengths_and_steps_need_not_divide(llada, length, block, steps):
    config = SamplingConfig(max_completion_length=length, block_length=block, diffusion_steps=steps)
    trajectory = Sampler(load_model(llada), config).rollout(PROMPTS, whole_canvas=True)
    assert trajectory.steps.tolist() == [min(steps, length)] * len(PROMPTS)
    assert MASK not in trajectory.tokens
    for left, right in zip(*(trajectory.commit_step.split(block, dim=1)[i:] for i in (0, 1)), strict=False):
        assert left.max() < right.min()


def test_every_schedule_commits_the_whole_canvas_in_exactly_its_steps():
    for length in range(1, 30):
        for block in range(1, length + 1):
            for steps in range(-(-length // block), length + 1):
                quotas = [quota for part in split_canvas(length, block, steps) for quota in part.quotas]
                assert (len(quotas), sum(quotas), min(quotas) >= 1) == (steps, length, True)


def draw(logits, count=20000, filtered_confidence=False, **settings):
    uniform = torch.rand(count, 2, generator=torch.Generator().manual_seed(0))
    uniform[:2] = torch.tensor([[0.0], [1 - 2**-24]])
    logits = torch.tensor(logits).log().repeat(count, 1)
    config = SamplingConfig(**settings)
    return predict_tokens(
        logits, uniform, config=config, barred=torch.tensor([0]), filtered_confidence=filtered_confidence
    )


@pytest.mark.parametrize(
    ("settings", "weights"),
    [
        ({"temperature": 1.0}, [0, 25, 15, 7, 3]),
        ({"temperature": 0.5}, [0, 25**2, 15**2, 7**2, 3**2]),
        ({"temperature": 1.0, "top_k": 2}, [0, 25, 15, 0, 0]),
        ({"temperature": 1.0, "top_p": 0.85}, [0, 25, 15, 7, 0]),
        ({"temperature": 0.0}, [0, 1, 0, 0, 0]),
    ],
    ids=str,
)
def test_tokens_follow_the_distribution_and_are_never_the_mask(settings, weights):
    probs = [0.5, 0.25, 0.15, 0.07, 0.03]
    tokens, confidence, entropy = draw(probs, **settings)
    shares, wanted = tokens.bincount(minlength=5) / len(tokens), torch.tensor(weights) / sum(weights)
    torch.testing.assert_close(shares, wanted, atol=0.012, rtol=0)
    assert not shares[wanted == 0].any()
    torch.testing.assert_close(confidence, torch.tensor(probs)[tokens])
    tempered = torch.distributions.Categorical(logits=torch.tensor(probs).log() / (settings["temperature"] or 1))
    torch.testing.assert_close(entropy[0], tempered.entropy())


def test_a_large_vocabulary_is_sampled_rightly_even_when_the_mask_takes_all_the_probability():
    probs = torch.zeros(1000).index_put_((torch.tensor([5, 127, 128, 600, 999]),), torch.tensor([1.0, 2, 3, 1, 3]))
    tokens, _, entropy = draw([1e38, *(probs[1:] * 1e-30 + 1e-44).tolist()], temperature=1.0)
    torch.testing.assert_close(tokens.bincount(minlength=1000) / len(tokens), probs / 10, atol=0.012, rtol=0)
    assert 0 <= entropy.min() <= entropy.max() < 1e-6


def test_sdars_confidence_is_taken_after_filtering():
    tokens, confidence, _ = draw([0.5, 0.3, 0.1, 0.06, 0.04], 50, True, temperature=1.0, top_k=2)
    torch.testing.assert_close(confidence, torch.where(tokens == 1, 0.75, 0.25))


def test_random_remasking_commits_in_any_order_within_the_block(llada):
    config = SamplingConfig(max_completion_length=8, block_length=4, diffusion_steps=8, remasking="random")
    trajectory = Sampler(load_model(llada), config, torch.Generator().manual_seed(0)).rollout([PROMPTS[0]] * 200)
    first = Counter(trajectory.commit_step.argmin(dim=1).tolist())
    assert set(first) == {0, 1, 2, 3} and min(first.values()) > 30


@pytest.mark.parametrize("temperature", [0.0, 1.0])
def test_stop_tokens_can_be_committed_last(llada, temperature):
    def overtaken(last):
        """How often a stop token is committed while another prediction of the block waits."""
        config = SamplingConfig(
            max_completion_length=8, diffusion_steps=8, temperature=temperature, stop_tokens_last=last
        )
        sampler = Sampler(favour(load_model(llada), END_OF_TURN, 2.5), config, torch.Generator().manual_seed(0))
        trajectory = sampler.rollout(PROMPTS * 4, whole_canvas=True)
        stop = torch.isin(trajectory.predictions, torch.tensor(STOPS))
        now = trajectory.commit_step[:, None] - torch.arange(8)[:, None]
        return int(((stop & (now == 0)).any(dim=2) & (~stop & (now > 0)).any(dim=2)).sum())

    assert overtaken(last=True) == 0 < overtaken(last=False)


class Syncs(TorchFunctionMode):
    """Counts the calls that make the host wait for a GPU, and notices float64 copies of the logits."""

    WAITS = {
        "item",
        "tolist",
        "__bool__",
        "__int__",
        "__float__",
        "__index__",
        "nonzero",
        "unique",
        "cpu",
        "numpy",
        "masked_select",
        "equal",
        "tensor",
    }
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = getattr(func, "__name__", "")
        index = args[1] if name in ("__getitem__", "__setitem__") else ()
        by_mask = any(
            getattr(part, "dtype", None) == torch.bool for part in (index if isinstance(index, tuple) else [index])
        )
        self.count += name in self.WAITS or by_mask
        result = func(*args, **(kwargs or {}))
        assert getattr(result, "dtype", None) != torch.float64
        return result


@pytest.mark.parametrize(
    "extra", [{}, {"kv_cache": "dual"}, {"confidence_threshold": 1.0, "top_p": 0.9, "cfg_scale": 1}], ids=str
)
@pytest.mark.parametrize("family", ["llada", "sdar", "dream"])
def test_a_step_of_the_plain_loop_waits_for_the_device_twice_whatever_the_batch_and_canvas(checkpoints, family, extra):
    model = load_model(checkpoints[family])
    for rows, length in ((2, 8), (10, 24)):
        config = SamplingConfig(
            max_completion_length=length, block_length=4, diffusion_steps=length, temperature=1.0, **extra
        )
        marks = []
        with Syncs() as syncs:
            Sampler(model, config).rollout(
                (PROMPTS * 2)[:rows],
                whole_canvas=True,
                denoiser=Denoiser,
                on_step=lambda _, m=marks, s=syncs: m.append(s.count),
            )
        per_step = Counter(after - before for before, after in zip(marks, marks[1:], strict=False))
        assert per_step.most_common(1)[0][0] == 2
        assert max(per_step) <= 4  # at the start of a block


@pytest.mark.parametrize("passes", [2, 3])
def test_lookahead_fills_what_the_step_predicted_in_that_many_passes(checkpoint, fed, passes):
    model = favour(favour(load_model(checkpoint), END_OF_TURN, -99.0), END_OF_TEXT, -99.0)  # or it may end sooner
    sampler = Sampler(model, SamplingConfig(**SMALL, temperature=1.0))
    trajectory = sampler.rollout(PROMPTS, whole_canvas=True)
    rows, steps = torch.tensor([0, 2, 2]), torch.tensor([1, 0, 3])
    fed.clear()
    finished, state = sampler.finish(trajectory, rows, steps, passes), trajectory.state(rows, steps)
    assert len(fed) == passes
    assert MASK not in finished
    assert torch.equal(finished[state != MASK], state[state != MASK])


def test_greedy_lookahead_of_one_pass_is_the_rollouts_own_prediction(checkpoint):
    sampler = Sampler(stopping_model(checkpoint), SamplingConfig(**SMALL))
    trajectory = sampler.rollout(PROMPTS)
    rows, steps = torch.cartesian_prod(torch.arange(5), torch.arange(6)).unbind(1)
    assert trajectory.cut(sampler.finish(trajectory, rows, steps, 1)) == trajectory.cut(
        trajectory.prediction(rows, steps)
    )


def test_finishing_any_state_greedily_gives_the_greedy_completion(checkpoint):
    sampler = Sampler(stopping_model(checkpoint), SamplingConfig(**SMALL))
    trajectory = sampler.rollout(PROMPTS)
    rows, steps = torch.cartesian_prod(torch.arange(5), torch.arange(7)).unbind(1)
    assert trajectory.cut(sampler.finish(trajectory, rows, steps)) == [trajectory.completion_ids[row] for row in rows]


def test_a_block_models_prediction_ends_with_the_rollouts_own_later_blocks(checkpoints):
    model = favour(favour(load_model(checkpoints["sdar"]), END_OF_TURN, -99.0), END_OF_TEXT, -99.0)
    trajectory = generate(model, [PROMPTS[2]], SamplingConfig(**SMALL, temperature=1.0))
    final, prediction = trajectory.completion_ids[0], trajectory.step_predictions(0)[2]
    assert prediction == final[:4] + trajectory.predictions[0, 2, 4:8].tolist() + final[8:]
    assert trajectory.predicted(torch.tensor([0]), torch.tensor([2]))[0].nonzero()[:, 0].tolist() == [4, 5, 6, 7]


def test_sub_blocks_are_filled_left_to_right_in_the_steps_that_were_asked_for(checkpoint):
    config = SamplingConfig(max_completion_length=8, block_length=4, sub_block_length=1, diffusion_steps=4)
    trajectory = Sampler(load_model(checkpoint), config).rollout([PROMPTS[2]], whole_canvas=True)
    assert trajectory.commit_step[0, :8].tolist() == [0, 0, 1, 1, 2, 2, 3, 3]


@pytest.mark.parametrize(
    ("family", "steps"), [("llada", [0, 0, 1, 1, 2, 2, 3, 3]), ("converted", [0, 1, 2, 2, 3, 4, 5, 5])]
)
def test_a_threshold_reaches_no_further_than_the_sub_block_in_hand(checkpoints, family, steps):
    config = SamplingConfig(max_completion_length=8, block_length=4, sub_block_length=2, confidence_threshold=1e-9)
    trajectory = Sampler(load_model(checkpoints[family]), config).rollout([PROMPTS[2]], whole_canvas=True)
    assert trajectory.commit_step[0, :8].tolist() == steps


@pytest.mark.parametrize(
    ("prompts", "settings", "message"),
    [
        (PROMPTS, {"max_completion_length": 32, "block_length": 48}, "block_length=48 is longer"),
        (PROMPTS, {"max_completion_length": 32, "block_length": 4, "diffusion_steps": 7}, "fewer than the 8 blocks"),
        (PROMPTS, {"temperature": -1}, "temperature=-1"),
        (PROMPTS, {"kv_cache": "both"}, "none, prefix, dual"),
        (PROMPTS, {"mask_token_id": 9999}, "outside the model's vocabulary"),
        ([[1] * 4000], {}, "Prompt 0 is too long"),
        ([[1], []], {}, "Prompt 1 has no tokens"),
        ([1, 2], {}, "a list of prompts"),
    ],
)
def test_bad_input_is_refused_with_its_cause(llada, prompts, settings, message):
    with pytest.raises(PapoError, match=message):
        generate(load_model(llada), prompts, SamplingConfig(**settings))


@pytest.mark.parametrize("temperature", [0.0, 1.0])
def test_logits_that_are_not_finite_are_an_error(llada, temperature):
    with pytest.raises(PapoError, match="not finite"):
        generate(favour(load_model(llada), 3, torch.nan), PROMPTS, SamplingConfig(**SMALL, temperature=temperature))
