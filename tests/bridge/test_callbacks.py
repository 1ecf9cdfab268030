"""TRL's callbacks that log completions."""

import pytest
from datasets import Dataset
from transformers import GenerationConfig
from trl import LogCompletionsCallback

from tests.tiny import largest_difference, make_trainer, prompts, trained_weights
from trl_papo import SamplingConfig, generate


class Counting(LogCompletionsCallback):
    calls = 0

    def on_step_end(self, *args, **kwargs):
        self.calls += 1
        super().on_step_end(*args, **kwargs)


@pytest.mark.parametrize("family", ["llada", "sdar"])
def test_the_logged_completions_are_those_that_generate_denoises(checkpoints, family, tmp_path):
    chats = [[{"role": "user", "content": text}] for text in ("one", "and two", "three")]
    held_out = Dataset.from_dict({"prompt": chats})
    trainer = make_trainer(checkpoints[family], tmp_path, eval_dataset=held_out, max_steps=1)
    trainer.add_callback(callback := Counting(trainer, GenerationConfig(max_new_tokens=8), num_prompts=2, freq=1))
    trainer.train()
    tokenizer = trainer.processing_class
    ids = tokenizer.apply_chat_template(chats[:2], add_generation_prompt=True)["input_ids"]
    greedy = generate(trainer.model, ids, SamplingConfig(max_completion_length=8, block_length=4)).completion_ids
    assert [text for _, _, text in callback.table] == tokenizer.batch_decode(greedy, skip_special_tokens=True)
    assert callback.calls == 1 and trainer.pop_callback(Counting) is callback


def test_logging_completions_does_not_change_what_is_trained(llada, tmp_path):
    plain, logging = (make_trainer(llada, tmp_path / name, eval_dataset=prompts(2), num_iterations=1) for name in "ab")
    logging.add_callback(callback := LogCompletionsCallback(logging, freq=1))
    plain.train()
    logging.train()
    assert [step for step, _, _ in callback.table] == ["1", "1", "2", "2"]
    assert largest_difference(trained_weights(plain.model), trained_weights(logging.model)) == 0
