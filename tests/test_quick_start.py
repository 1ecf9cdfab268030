"""A script in the style of TRL's GRPO quick start, on real pretrained weights."""

from statistics import fmean

import pytest
from datasets import Dataset
from trl import GRPOConfig

from tests.pretrained import download
from trl_papo import PAPOTrainer

MODEL = "distilbert/distilbert-base-uncased"


@pytest.fixture(scope="module")
def downloaded():
    download(MODEL, "AutoModelForMaskedLM")


def test_only_the_trainer_is_swapped(downloaded, tmp_path):
    def reward_len(completions, **kwargs):
        return [-abs(5 - len(completion)) for completion in completions]

    args = GRPOConfig(
        output_dir=str(tmp_path),
        use_cpu=True,
        bf16=False,
        max_completion_length=4,
        learning_rate=5e-5,
        max_steps=8,
        logging_steps=1,
        save_strategy="no",
    )
    dataset = Dataset.from_dict({"prompt": ["the weather is", "my favourite word is"]})
    trainer = PAPOTrainer(model=MODEL, reward_funcs=reward_len, args=args, train_dataset=dataset)
    trainer.train()

    assert (trainer.args.loss_type, trainer.args.scale_rewards) == ("dapo", "group")  # TRL's defaults are kept
    assert trainer.processing_class.decode(trainer._cycle.states.prompt_ids[0]).count("[SEP]") == 0
    rewards = [line["reward"] for line in trainer.state.log_history if "reward" in line]
    assert fmean(rewards[-3:]) > fmean(rewards[:3])
