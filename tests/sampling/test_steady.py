"""The compiled step, which must be fit for a CUDA graph."""

import pytest
import torch
from peft import LoraConfig, get_peft_model

from tests.sampling.streams import assert_same, roll_out, stopping
from tests.tiny import PROMPTS, end_of_turn, sharpness
from trl_papo import load_model
from trl_papo.models import family_of
from trl_papo.sampling.steady import compiled_denoiser

# These make shapes that depend on the data, or wait for the host.
UNFIT = ("nonzero", "unique", "item", "tolist", "grouped_mm", "masked_select")


class Recorder:
    """Is a backend that runs each graph as it is, and notes which inputs the graph writes to."""

    def __init__(self):
        self.graphs, self.runs, self.written = [], 0, {}

    def __call__(self, graph, _):
        self.graphs.append(graph)

        def run(*inputs):
            tensors = [each for each in inputs if isinstance(each, torch.Tensor)]
            versions, result = [each._version for each in tensors], graph(*inputs)
            for each, version in zip(tensors, versions, strict=True):
                if each._version != version:
                    self.written[each.data_ptr()] = bool(getattr(each, "_dynamo_static_input_type", None))
            self.runs += 1
            return result

        return run


@pytest.mark.parametrize(
    ("family", "settings"),
    [("llada", {"cfg_scale": 0.5}), ("converted", {"confidence_threshold": 0.2}), ("llada2", {}), ("sdar_moe", {})],
)
def test_a_step_is_one_graph_on_buffers_that_stay_whatever_the_block_or_the_prompts(checkpoints, family, settings):
    model = load_model(checkpoints[family])
    model = get_peft_model(model, LoraConfig(target_modules=family_of(model.config).lora_targets))
    head = model.get_output_embeddings()
    head.bias = torch.nn.Parameter(torch.zeros(head.out_features))
    head.bias.data[end_of_turn(model)] = 2.5 * sharpness(model)
    torch._dynamo.reset()
    compiled, shapes, addresses = compiled_denoiser(recorder := Recorder()), [], []
    step = compiled.step

    def noting(rules, slots, cached, advances):
        shapes.append((len(slots.ids), advances))
        return step(rules, slots, cached, advances)

    compiled.step = noting
    for extra in (0, 5, 130):  # the last needs wider buffers
        prompts = [[*prompt, *[1] * extra] for prompt in PROMPTS * 2]
        assert_same(roll_out(model, compiled, prompts, 4, **settings), roll_out(model, None, prompts, **settings))
        addresses.append(set(recorder.written))
    assert recorder.runs == len(shapes) and 1 < len(recorder.graphs) == len(set(shapes)) <= 6
    assert addresses[0] == addresses[1] and all(recorder.written.values())
    called = {str(node.target) for graph in recorder.graphs for node in graph.graph.nodes if "call" in node.op}
    assert not [
        name for name in called if any(word in name.replace("getitem", "").replace("setitem", "") for word in UNFIT)
    ]


def test_experts_that_are_separate_modules_have_fixed_shapes_too(checkpoints):
    model = stopping(checkpoints["sdar_moe"])
    wanted, compiled = roll_out(model), compiled_denoiser("eager")
    compiled.step = compiled.step.__wrapped__
    model.separate_experts()
    assert_same(roll_out(model, compiled), wanted)
