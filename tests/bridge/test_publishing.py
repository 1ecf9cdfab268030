"""Uploads, against a stand-in for the hub's client that filters files as the real one does."""

from concurrent.futures import Future
from pathlib import Path
from types import SimpleNamespace

import pytest
import transformers.trainer
from huggingface_hub import ModelCard
from huggingface_hub.utils import filter_repo_objects
from peft import LoraConfig

from tests.evaluation.support import write_adapter
from tests.report.runs import write_results
from tests.rows import rows_of, write_rows
from tests.tiny import make_trainer
from trl_papo import load_model
from trl_papo.cli.main import main
from trl_papo.runs import card
from trl_papo.runs.origin import Origin

TOKENIZER = {"tokenizer.json", "tokenizer_config.json", "chat_template.jinja"}
ADAPTER = {"adapter_config.json", "adapter_model.safetensors", "papo_adapter.json", "papo_model.json"}


class Hub:
    def __init__(self):
        self.files, self.history = {}, []

    def create_repo(self, name, **_):
        return SimpleNamespace(repo_id=f"me/{name}")

    def upload_folder(self, *, folder_path, path_in_repo="", delete_patterns=(), **options):
        names = [str(path.relative_to(folder_path)) for path in Path(folder_path).rglob("*") if path.is_file()]
        for name in list(filter_repo_objects(self.files, allow_patterns=list(delete_patterns) or ["/"])):
            del self.files[name]
        patterns = {key: options.get(key) for key in ("allow_patterns", "ignore_patterns")}
        for name in filter_repo_objects(names, **patterns):
            self.files[str(Path(path_in_repo, name))] = Path(folder_path, name).read_bytes()
        self.history.append(set(self.files))
        (done := Future()).set_result(None)
        return done


@pytest.fixture
def hub(monkeypatch):
    hub = Hub()
    monkeypatch.setattr(transformers.trainer, "hf_api", lambda: hub)
    return hub


def pushed(model, folder, **settings):
    settings = {"save_strategy": "steps", "save_steps": 1, "push_to_hub": True, "hub_token": "s3cret", **settings}
    trainer = make_trainer(model, folder, **settings)
    trainer.train()
    return trainer


@pytest.mark.parametrize(
    ("strategy", "folders"),
    [
        ("end", set()),
        ("every_save", set()),
        ("checkpoint", {"last-checkpoint"}),
        ("all_checkpoints", {"checkpoint-1", "checkpoint-2"}),
    ],
)
def test_an_upload_holds_the_model_tokenizer_card_and_tracker_logs(checkpoints, tmp_path, hub, strategy, folders):
    run, start = tmp_path / "run", write_adapter(checkpoints["sdar"], tmp_path / "start")
    make_trainer(str(start), run, save_strategy="steps", save_steps=1).train()
    settings = {"hub_strategy": strategy, "report_to": "tensorboard", "log_completions": True, "beta": 0.1}
    trainer = pushed(str(start), run, **settings)
    write_results(run / "eval/gsm8k")
    (run / "my_data.jsonl").write_text("private")
    trainer.save_state()
    trainer.save_model()

    assert {"earlier-1", "records", "completions"} <= {path.name for path in run.iterdir()}
    assert {name.partition("/")[0] for name in hub.files} == {*ADAPTER, *TOKENIZER, "README.md", "runs", *folders}
    assert all(f"{folder}/optimizer.pt" in hub.files for folder in folders)
    assert hub.history[0] >= {*ADAPTER, *TOKENIZER, "README.md"}  # also the upload in the middle of training
    assert not any(b"s3cret" in content for content in hub.files.values())


def test_whole_weights_take_the_place_of_an_earlier_adapter_on_the_hub(llada, tmp_path, hub):
    pushed(llada, tmp_path / "run", peft_config=LoraConfig()).push_to_hub()
    trainer = pushed(llada, tmp_path / "run")
    trainer.push_to_hub()
    (tmp_path / "download").mkdir()
    for name, content in hub.files.items():
        (tmp_path / "download" / name).write_bytes(content)
    assert (
        load_model(tmp_path / "download")
        .get_input_embeddings()
        .weight.equal(trainer.model.get_input_embeddings().weight)
    )
    assert "path = 'me/run'" in hub.files["README.md"].decode()


@pytest.mark.parametrize("command", ["train --max_completion_length 8", "sft"])
def test_a_commands_card_names_its_model_and_data_and_no_local_path(llada, tmp_path, hub, command):
    data = write_rows(tmp_path / "sums.jsonl", [{**row, "answer": f"so\n{row['answer']}"} for row in rows_of("gsm8k")])
    flags = f"--task gsm8k --max_steps 1 --use_peft --push_to_hub --dataset_name {data} --model_name_or_path {llada}"
    assert main([*command.split(), *flags.split(), "--output_dir", str(tmp_path / "mine")]) == 0
    text = hub.files["README.md"].decode()
    assert "# Model Card for mine" in text and "pipeline(" not in text
    assert "version of the local model `llada`, on the local data `sums.jsonl`, with the task `gsm8k`." in text
    assert "None" not in text and str(tmp_path.parent) not in text
    assert ModelCard(text).data.base_model is None  # the hub refuses a path there


def test_a_card_links_to_what_came_from_the_hub_and_keeps_a_files_name_as_text(tmp_path):
    def mended(origin):
        (path := tmp_path / "README.md").write_text("This model is a fine-tuned version of [None](x).\n")
        card.mend(path, origin, origin.data, None)
        return path.read_text()

    text = mended(Origin(["me/tuned", "GSAI-ML/LLaDA-8B-Instruct"], "openai/gsm8k"))
    assert "[me/tuned](https://huggingface.co/me/tuned), an adapter of [GSAI-ML/LLaDA-8B-Instruct](" in text
    assert "on [openai/gsm8k](https://huggingface.co/datasets/openai/gsm8k)." in text
    assert "data `_x_ _img src=y__.csv`." in mended(Origin([""], "/home/me/`x` <img src=y>\n.csv"))
