"""The real lm-evaluation-harness, and the likelihood that we give it."""

import itertools
import json
import math
import sys
from pathlib import Path

import pytest
import torch

from tests.evaluation.support import write_adapter, write_digit_model
from tests.rows import write_rows
from tests.tiny import MASK, write_causal, write_checkpoint
from trl_papo import SamplingConfig, load_model
from trl_papo.cli.main import main
from trl_papo.evaluation.likelihood import log_likelihood
from trl_papo.models.scoring.policy import States
from trl_papo.sampling import Sampler

ROWS = [{"q": f"what is {'x' * n}", "choices": ["777", "no", "4"], "gold": n % 3} for n in range(3)]
TASKS = {
    "pick": {"output_type": "multiple_choice", "doc_to_choice": "choices", "doc_to_target": "gold"},
    "write": {
        "output_type": "generate_until",
        "doc_to_target": "{{choices[gold]}}",
        "generation_kwargs": {"until": ["e"], "max_gen_toks": 3},
        "metric_list": [{"metric": "exact_match", "aggregation": "mean", "higher_is_better": True}],
    },
    "read": {"output_type": "loglikelihood_rolling", "doc_to_target": "q"},
}


@pytest.fixture
def harness(monkeypatch):
    """Runs the command. Gives each task's responses, and its metrics."""
    pytest.importorskip("lm_eval")
    from lm_eval.tasks import TaskManager

    monkeypatch.setattr(sys, "argv", list(sys.argv))
    init = TaskManager.__init__  # indexing the thousands of tasks that it ships would take most of the time
    monkeypatch.setattr(TaskManager, "__init__", lambda *args, **kwargs: init(*args, **kwargs, include_defaults=False))
    data = {"data_files": {"test": str(write_rows(Path("rows.jsonl").absolute(), ROWS))}, "cache_dir": "cache"}
    Path("tasks").mkdir()
    for name, task in TASKS.items():
        usual = {"task": name, "dataset_path": "json", "dataset_kwargs": data, "test_split": "test", "doc_to_text": "q"}
        Path(f"tasks/{name}.yaml").write_text(json.dumps(usual | task))
    outputs = (Path(f"out{number}") for number in itertools.count())

    def run(model_args, *flags):
        usual = f"--tasks {','.join(TASKS)} --include_path tasks --log_samples --batch_size 2 --device cpu"
        out = next(outputs)
        assert main(["lm_eval", "--model_args", model_args, "--output_path", str(out), *usual.split(), *flags]) == 0
        samples = {name: next(out.rglob(f"samples_{name}_*")).read_text().splitlines() for name in TASKS}
        responses = {name: [json.loads(line)["filtered_resps"] for line in lines] for name, lines in samples.items()}
        return responses, json.loads(next(out.rglob("results_*")).read_text())["results"]

    return run


def test_at_block_length_1_the_harness_gets_what_it_gets_from_the_causal_model(harness):
    write_causal(write_checkpoint("dream", "causal"))
    assert main(["convert", "--model_name_or_path", "causal", "--block_length", "1", "--output_dir", "ours"]) == 0
    (ours, _), (theirs, _) = harness("pretrained=ours"), harness("pretrained=causal", "--model", "hf")
    for got, wanted in zip(sum(ours["pick"], []), sum(theirs["pick"], []), strict=True):
        assert float(got[0]) == pytest.approx(float(wanted[0]), abs=1e-4) and got[1] == wanted[1]
    assert [float(x) for (x,) in ours["read"]] == pytest.approx([float(x) for (x,) in theirs["read"]], abs=1e-3)
    assert ours["write"] == theirs["write"] and any(text for (text,) in ours["write"])


def test_an_adapter_on_a_bidirectional_model_is_scored(harness, checkpoints):
    adapter = write_adapter(str(write_digit_model(checkpoints["bert"], 7, Path("sevens").absolute())), "adapter")
    responses, results = harness(f"pretrained={adapter},mc_samples=4", "--apply_chat_template")
    assert responses["write"] == [["777"]] * 3 and results["write"]["exact_match,none"] == pytest.approx(1 / 3)


def test_the_estimate_is_the_mean_log_probability_over_all_orders_of_filling_in(checkpoint):
    policy, context, wanted = Sampler(load_model(checkpoint).eval(), SamplingConfig()).policy, [5, 9, 2, 11], [3, 8, 20]
    prompt, exact = torch.tensor([context]), 0.0
    targets = torch.tensor([wanted + [MASK] * policy.family.block_causal])  # one block of 4
    for order in itertools.permutations(range(3)):
        canvas = torch.full_like(targets, MASK)
        for place in order:
            states = States(prompt, prompt >= 0, canvas, targets, canvas == MASK, synthetic=False)
            exact += policy.frozen_log_probs(states, 1)[0, place].item() / math.factorial(3)
            canvas[0, place] = wanted[place]
    assert log_likelihood(policy, context, wanted, 20_000, 4, seed=0)[0] == pytest.approx(exact, abs=0.03)
