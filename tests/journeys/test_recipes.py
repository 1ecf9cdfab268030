"""Each recipe and method config, on a tiny model: dry run, train, stop, move, resume, eval and report."""

import json

import pytest
import yaml
from PIL import Image

from tests.journeys.commands import command, logits_in, stopped, varied, warnings_in
from tests.journeys.models import STAND_INS, folder_of
from tests.journeys.problems import write_problems
from tests.shared import CHECKPOINTS, ROOT
from trl_papo.algorithms import ALGORITHMS
from trl_papo.report.runs import read_runs
from trl_papo.runs.folder import RunFolder
from trl_papo.tasks import TaskOptions, get_task

RECIPES, METHODS = (
    {path.stem: yaml.safe_load(path.read_text()) for path in sorted(ROOT.glob(f"{folder}/*.yaml"))}
    for folder in ("examples", "examples/methods")
)
TRAINING = [name for name, recipe in RECIPES.items() if "model_name_or_path" in recipe]
CANVAS = 8
SIZES = {"max_steps": 3, "save_steps": 1, "logging_steps": 1, "gradient_accumulation_steps": 1, "validation_size": 2}
RL_SIZES = {"max_completion_length": CANVAS, "num_generations": 3, "per_device_train_batch_size": 3}
# These shrink where a config sets them.
AT_MOST = {"num_iterations": 2, "states_per_update": 2, "steps_per_generation": 1, "eval_steps": 3, "block_length": 4}


def small(recipe, folder):
    """The flags that put a tiny model, a few rows and small sizes in place of a recipe's."""
    model = STAND_INS[recipe["model_name_or_path"]]
    flags = SIZES | (RL_SIZES if "num_generations" in recipe else {}) | {"model_name_or_path": folder_of(model, folder)}
    flags |= {name: min(recipe[name], most) for name, most in AT_MOST.items() if name in recipe}
    if recipe.get("algorithm") == "d_treerpo":  # three leaves make no tree
        flags |= {"num_generations": 4, "per_device_train_batch_size": 4}
    if "max_completion_length" in recipe and "num_generations" not in recipe:
        flags["max_completion_length"] = 2 * CANVAS  # the tiny tokenizer has a token for each character
    if "diffusion_steps" in recipe:
        flags["diffusion_steps"] = CANVAS if recipe["diffusion_steps"] == recipe["max_completion_length"] else 4
    if "accelerate_config" in recipe:  # this journey stays in one process, and each launcher has its own
        flags |= {"accelerate_config": "null", "ds3_gather_for_generation": True}
    if "dataset_train_split" in recipe:
        flags["dataset_train_split"] = "train[:7]"
    pictures = {}
    if "image_fit" in recipe:
        Image.effect_noise((40, 24), 60).save(folder / "diagram.png")
        pictures = {"image": "diagram.png"}
        flags |= {"image_resolution": 64} if model == "lumina" else {"image_encoder": CHECKPOINTS / "magvitv2"}
    if model == "diffusion-gemma":  # a random model with a tied head would only repeat one token
        flags["temperature"] = 5.0
    return flags | {"dataset_name": write_problems(folder / "rows.jsonl", recipe.get("task", "s1k"), **pictures)}


def stored(folder):
    return {path.name: path.read_bytes() for path in RunFolder(folder).model.weights}


@pytest.mark.parametrize(
    "configs",
    [*TRAINING, *(pytest.param(f"gsm8k {name}", marks=pytest.mark.journey) for name in METHODS)],
)
def test_a_recipe_goes_from_a_dry_run_to_a_report(configs, tmp_path, monkeypatch):
    recipe = {key: value for name in configs.split() for key, value in (RECIPES | METHODS)[name].items()}
    start, flags = (
        ["train" if "num_generations" in recipe else "sft", "--config", *configs.split()],
        small(recipe, tmp_path),
    )
    whole, broken, moved = (tmp_path / name for name in ("whole", "broken", "moved"))
    if start[0] == "train":
        assert "rollouts a cycle" in command(*start, "--dry_run", **flags, output_dir=whole) and not whole.exists()
        # A random model earns none of a task's own rewards, and with equal rewards no run would change it.
        task = type(get_task(TaskOptions(recipe["task"])))
        monkeypatch.setattr(task, "rewards", lambda self, own=task.rewards: [*own(self), varied])
        flags["outcome_only_rewards"] = "[]"
        if "reward_weights" in recipe:
            start += ["--reward_weights", *recipe["reward_weights"], 1]

    said = command(*start, **flags, output_dir=whole)
    stopped(1, *start, **flags, output_dir=broken)
    first = stored(broken.rename(moved) / "checkpoint-1")
    said += command(*start, **flags, output_dir=moved, resume_from_checkpoint=True)
    assert stored(moved) == stored(whole) != {}
    assert stored(moved) != first or "tracerl_accuracy_range" in recipe  # which leaves out groups that are all wrong
    assert logits_in(moved).isfinite().all()

    task = recipe.get("task", "gsm8k")
    test_set = write_problems(tmp_path / "test.jsonl", task, start=20, count=2)
    named = {} if "task" in recipe else {"task": task, "checkpoints": "last"}
    said += command("eval", model_name_or_path=moved, dataset_name=test_set, lengths=CANVAS, **named)
    results = json.loads((moved / "eval" / task / "results.json").read_text())["results"]
    assert [result["n"] for result in results if result["split"] == "test"] == [2]

    said += command("report", moved, output=tmp_path / "report.html")
    (run,) = read_runs([moved])
    assert {line.step for line in run.log} - ({0} if recipe.get("eval_on_start") else set()) == {1, 2, 3}
    assert run.evaluations and (tmp_path / "report.html").exists()
    # Configs that train all weights are for ZeRO-2, which keeps a float32 copy. Without it they are rightly warned of.
    assert [line for line in warnings_in(said) if recipe.get("use_peft") or "round away" not in line] == []


@pytest.mark.parametrize("name", sorted(RECIPES.keys() - set(TRAINING)))
def test_a_recipe_with_no_model_evaluates_one(name, checkpoints, tmp_path):
    data = write_problems(tmp_path / "test.jsonl", RECIPES[name]["task"])
    sizes = {"lengths": CANVAS, "output_dir": tmp_path / "eval"}
    command("eval", config=name, model_name_or_path=checkpoints["converted"], dataset_name=data, **sizes)
    assert len((tmp_path / f"eval/test-{CANVAS}.jsonl").read_text().splitlines()) == 8


def test_every_method_has_a_config():
    assert {config["algorithm"] for config in METHODS.values()} == set(ALGORITHMS)
