"""An ordinary TRL GRPO script with the trainer and its config swapped: DistilBERT learns to finish reviews happily.

One happy phrase suits every prompt, so this shows only that training works. It takes a few minutes on a CPU:

    python examples/sentiment.py
"""

from datasets import Dataset
from peft import LoraConfig
from transformers import pipeline

from trl_papo import PAPOConfig, PAPOTrainer  # was: from trl import GRPOConfig, GRPOTrainer

classifier = pipeline("text-classification", "distilbert/distilbert-base-uncased-finetuned-sst-2-english")


def positive(prompts, completions, **kwargs):
    """The probability that the finished review is positive."""
    reviews = [f"{prompt} {completion}" for prompt, completion in zip(prompts, completions, strict=True)]
    verdicts = classifier(reviews, batch_size=64)
    return [v["score"] if v["label"] == "POSITIVE" else 1 - v["score"] for v in verdicts]


subjects = ["movie", "book", "food", "hotel", "concert", "service", "ending", "trip"]
openings = ["the {} was", "i thought the {} was", "honestly, the {} felt", "overall the {} seemed"]
dataset = Dataset.from_dict({"prompt": [opening.format(subject) for opening in openings for subject in subjects]})

trainer = PAPOTrainer(
    model="distilbert/distilbert-base-uncased",
    reward_funcs=positive,
    args=PAPOConfig(
        output_dir="runs/sentiment",
        per_device_train_batch_size=16,
        num_generations=4,
        num_iterations=2,
        max_completion_length=6,
        learning_rate=1e-3,
        max_steps=48,
        logging_steps=8,
    ),
    train_dataset=dataset,
    peft_config=LoraConfig(r=8, lora_alpha=16),
)
trainer.train()
trainer.save_model()

rewards = [line["reward"] for line in trainer.state.log_history if "reward" in line]
print(f"reward: {rewards[0]:.2f} -> {rewards[-1]:.2f}")
