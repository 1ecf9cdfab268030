"""A stream gives the plain loop's rollouts, with fewer passes, operator calls and waits."""

import gc
import weakref
from dataclasses import replace
from itertools import pairwise
from statistics import mean

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from tests.pretend_gpu import GPU, pretend_gpu
from tests.sampling.streams import DECODERS, SIZES, AsOnAGPU, InStep, assert_same, passes, roll_out, stopping
from tests.tiny import PROMPTS
from trl_papo import SamplingConfig, load_model
from trl_papo.models.families.sdar import SDAR
from trl_papo.models.layers import ragged
from trl_papo.models.layers.frame import Tokens
from trl_papo.sampling import Sampler
from trl_papo.sampling.config import RolloutConfig
from trl_papo.sampling.loop import Denoiser
from trl_papo.sampling.stream import STEPS_UNASKED, Stream, has_small_steps

SETTINGS = [
    {"remasking": "random", "stop_tokens_last": True, "diffusion_steps": 9},
    {"cfg_scale": 1.0, "confidence_threshold": 0.15, "top_p": 0.9},
    {"temperature": 0.0, "sub_block_length": 2},
    {"remasking": "leftmost", "confidence_threshold": 0.08, "kv_cache": "none"},
]


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
@pytest.mark.parametrize("family", DECODERS)
def test_it_gives_the_plain_loops_trajectory_in_any_number_of_slots(checkpoints, family, settings):
    model = stopping(checkpoints[family])
    wanted = roll_out(model, InStep, **settings)
    for denoiser, slots in ((Stream, None), (Stream, 3), (AsOnAGPU, 4)):
        assert_same(roll_out(model, denoiser, batch_size=slots, **settings), wanted)


@pytest.mark.parametrize("options", [{"record": False}, {"whole_canvas": True}], ids=str)
@pytest.mark.parametrize("family", ["converted", "dream", "sdar", "bert"])
def test_it_does_so_with_no_record_and_past_the_stop(checkpoints, family, options):
    model, settings = stopping(checkpoints[family]), {"kv_cache": "dual" if family == "dream" else "none"}
    wanted = roll_out(model, InStep, options=options, **settings)
    assert_same(roll_out(model, batch_size=3, options=options, **settings), wanted)


@pytest.mark.parametrize("family", ["llada", "converted"])
def test_greedy_predictions_beyond_the_block_and_finished_states_are_the_plain_loops(checkpoints, family):
    sampler = Sampler(stopping(checkpoints[family]), RolloutConfig(**SIZES, greedy_predictions=True), batch_size=3)
    ours = sampler.rollout(PROMPTS, seed=5)
    plain = Sampler(sampler.model, sampler.config).rollout(PROMPTS, denoiser=InStep, seed=5)
    predicted = ~plain.entropy.isnan()
    assert torch.equal(ours.predictions[predicted], plain.predictions[predicted])

    greedy = Sampler(sampler.model, SamplingConfig(**SIZES | {"temperature": 0.0}), batch_size=4)
    rows, steps = torch.cartesian_prod(torch.arange(len(PROMPTS)), torch.tensor([0, 3, 6, 40])).T
    assert torch.equal(greedy.finish(ours, rows, steps), greedy._finish(Denoiser, ours, rows, steps, None))


def test_predictions_drawn_beyond_the_block_depend_on_neither_the_slots_nor_their_width(checkpoints):
    class Wide(Stream):
        def _width(self, needed):
            return needed + 40

    model = stopping(checkpoints["llada"])
    one, other = (roll_out(model, d, batch_size=slots, kv_cache="dual") for d, slots in ((Stream, None), (Wide, 3)))
    assert torch.equal(one.predictions, other.predictions)


@pytest.mark.parametrize("settings", [{}, SETTINGS[0], {"diffusion_steps": 10, "cfg_scale": 1.0}], ids=str)
@pytest.mark.parametrize("family", ["llada", "dream", "sdar", "converted"])
def test_rows_in_step_take_the_plain_loops_random_numbers(checkpoints, family, settings):
    def rolled_out(denoiser, whole_canvas):
        torch.manual_seed(0)
        return roll_out(model, denoiser, options={"seed": None, "whole_canvas": whole_canvas}, **settings)

    model = stopping(checkpoints[family])
    # A host that does not ask cannot know that the only rows with work left in a block have met their stop.
    for denoiser, whole_canvas in ((Stream, False), (AsOnAGPU, True)):
        found, wanted = rolled_out(denoiser, whole_canvas), rolled_out(Denoiser, whole_canvas)
        assert_same(found, wanted)
        assert torch.equal(*(each.predictions[~wanted.entropy.isnan()] for each in (found, wanted)))


def test_rows_of_one_prompt_draw_apart_and_a_seed_counts_from_the_first_row(checkpoints):
    model, prompts = load_model(checkpoints["sdar"]), PROMPTS[:1] * 6
    whole = roll_out(model, prompts=prompts, batch_size=2).tokens
    assert len(whole.unique(dim=0)) == 6
    assert torch.equal(whole[4:], roll_out(model, prompts=prompts[4:], options={"seed": 9}).tokens)


@pytest.mark.parametrize(("family", "kv_cache"), [("sdar", "none"), ("llada", "dual"), ("llada", "none")])
def test_a_finished_rows_slot_goes_to_the_next_prompt(checkpoints, family, kv_cache):
    model, prompts = stopping(checkpoints[family]), PROMPTS * 8
    settings = {"kv_cache": kv_cache, "max_completion_length": 48, "diffusion_steps": 48, "block_length": 16}
    settings |= {"block_length": 4} if family == "sdar" else {}
    in_batches, refilled = (
        passes(model, lambda d=d: roll_out(model, d, prompts, 8, **settings)) for d in (InStep, None)
    )
    whole_passes = 0 if kv_cache == "none" and family == "llada" else len(prompts)  # at most one more for each row
    assert len(refilled) - whole_passes < 0.9 * len(in_batches)


def test_under_a_threshold_no_row_of_a_block_model_waits_for_another(checkpoints):
    model, results = load_model(checkpoints["sdar"]), []
    settings = {"confidence_threshold": 0.05, "max_completion_length": 32, "diffusion_steps": 32}
    in_step, free = (
        passes(model, lambda d=d: results.append(roll_out(model, d, options={"whole_canvas": True}, **settings)))
        for d in (InStep, None)
    )
    assert len(free) == int(results[1].steps.max()) < len(in_step) and sum(free) < sum(in_step)


def test_a_shifted_model_feeds_each_block_once_a_token_where_nothing_is_recorded(checkpoints):
    model, options = load_model(checkpoints["converted"]), {"record": False, "whole_canvas": True}
    counts = passes(model, lambda: roll_out(model, prompts=[[3] * 8], options=options, max_completion_length=12))
    assert counts == [12] + [4] * 11


def test_a_family_with_an_attention_rule_of_its_own_keeps_the_plain_loop(checkpoints):
    class Own(SDAR):
        handles = classmethod(lambda *_: False)

        def visible(self, *args):
            return super().visible(*args)

    sampler = Sampler(load_model(checkpoints["sdar"]), SamplingConfig(**SIZES))
    assert has_small_steps(sampler.family, sampler.config)
    assert not has_small_steps(Own(sampler.model.config), sampler.config)


def test_its_cache_goes_with_the_rollout(checkpoints):
    kept = []

    class Watched(Stream):
        def _buffer(self, *args):
            kept.append(weakref.ref(buffer := super()._buffer(*args)))
            return buffer

    gc.disable()
    try:
        roll_out(load_model(checkpoints["sdar"]), Watched)
        assert kept and all(each() is None for each in kept)
    finally:
        gc.enable()


class Calls(TorchDispatchMode):
    """Counts operators, views among them, from each pass's start to the next."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.names.append(func.overloadpacket.__name__)
        return func(*args, **(kwargs or {}))


class Waits(TorchFunctionMode):
    """Lists the passes, and the calls at which a GPU's host would wait or copy to the device."""

    WAITS = ("tolist", "item", "nonzero", "unique", "cpu", "__bool__", "__int__", "__float__", "tensor", "new_tensor")

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = getattr(func, "__name__", "")
        index = args[1] if name in ("__getitem__", "__setitem__") else ()
        dtypes = [getattr(part, "dtype", None) for part in (index if isinstance(index, tuple) else [index])]
        if name in (*self.WAITS, "embedding") or torch.bool in dtypes:
            self.names.append(name)
        return func(*args, **(kwargs or {}))


def per_step(names):
    starts = [place for place, name in enumerate(names) if name == "embedding"]
    return [after - before for before, after in pairwise(starts)]


def six_layers(checkpoint):
    model = load_model(checkpoint)
    setattr(model.config, "n_layers" if hasattr(model.config, "n_layers") else "num_hidden_layers", 6)
    return type(model)(model.config)


@pytest.mark.parametrize(("family", "block", "most"), [("sdar", 4, 330), ("llada", 32, 300), ("sdar_moe", 4, 500)])
def test_a_step_at_six_layers_makes_few_operator_calls(checkpoints, family, block, most):
    """docs/performance.md has these counts. The mean takes in the steps that open a block, and the asking."""
    model, sizes = six_layers(checkpoints[family]), {"max_completion_length": 64, "diffusion_steps": 64}
    sampler = Sampler(model, SamplingConfig(**SIZES | sizes | {"block_length": block, "top_k": 0}))
    sampler.special = replace(sampler.special, stops=(10**6,))  # it looks for a stop, and finds none
    with Calls() as calls:
        sampler.rollout([[3] * 8] * 6)
    counts = per_step(calls.names)[1:]
    assert len(counts) == 62 and mean(counts) <= most


@pytest.mark.parametrize(
    ("family", "threshold"), [("sdar", None), ("converted", None), ("llada2", None), ("llada", None), ("sdar", 1.0)]
)
def test_on_a_gpu_the_host_waits_once_a_block(checkpoints, family, threshold):
    sizes = {"max_completion_length": 32, "diffusion_steps": 32, "block_length": 8, "confidence_threshold": threshold}
    with pretend_gpu() as gpu, Waits() as waits:
        model = load_model(checkpoints[family]).to(GPU)
        roll_out(model, prompts=[[3] * 8, [4] * 16], options={"whole_canvas": True}, **sizes)
    counts = [count - 1 for count in per_step(waits.names)]
    assert not gpu.faults
    if threshold:
        assert counts[1:] == ([0] * (STEPS_UNASKED - 1) + [1]) * 7 + [0] * 3
    elif family == "llada":  # each block opens with a whole pass
        assert [counts[start + 1 : start + 7] for start in (0, 8, 16, 24)] == [[0] * 6] * 4
    else:
        assert counts[1:] == [0] * 6 + ([1] + [0] * 7) * 3


def test_only_a_cpu_attends_one_row_at_a_time(monkeypatch):
    monkeypatch.setattr(ragged, "LEAST_SAVING", 0)
    real = torch.tensor([[False, False, True], [True, True, True]])
    tokens = Tokens.of(real, 4, None)
    assert ragged.RaggedRows.of(tokens, real[:, None], torch.float32).queries == [1, 3]
    assert ragged.RaggedRows.of(tokens, real[:, None].to("meta"), torch.float32) is None
