"""Our trainer leaves the libraries as they are, also while it runs."""

import pytest
import torch
import transformers.trainer
from transformers import AutoTokenizer, LlamaConfig, LlamaForCausalLM, Trainer, TrainerState
from trl import GRPOConfig, GRPOTrainer
from trl.trainer import grpo_trainer

from tests.tiny import END_OF_TEXT, VOCABULARY, digits, largest_difference, make_trainer, prompts, trained_weights
from trl_papo import DiffusionRolloutMixin, PAPOTrainer
from trl_papo.bridge.rebinding import rebound
from trl_papo.errors import PapoError
from trl_papo.replacing import replaced


@pytest.fixture
def causal(llada, tmp_path):
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    LlamaForCausalLM(LlamaConfig(**sizes, vocab_size=VOCABULARY, eos_token_id=END_OF_TEXT)).save_pretrained(
        tmp_path / "m"
    )
    AutoTokenizer.from_pretrained(llada).save_pretrained(tmp_path / "m")
    return str(tmp_path / "m")


def plain_grpo(model, folder, trainer_class=GRPOTrainer):
    sizes = {"per_device_train_batch_size": 4, "num_generations": 4, "max_completion_length": 6, "max_steps": 2}
    args = GRPOConfig(str(folder), use_cpu=True, bf16=False, beta=0.1, learning_rate=0.01, save_steps=1, **sizes)
    trainer = trainer_class(model, digits, args, prompts())
    trainer.train()
    return trained_weights(trainer.model)


def test_trls_own_trainer_is_the_same_before_during_and_after_ours(causal, llada, tmp_path):
    def snapshot():
        owners = (grpo_trainer, transformers.trainer, GRPOTrainer, Trainer, TrainerState, GRPOConfig)
        return [torch.save, *({k: v for k, v in vars(owner).items() if callable(v)} for owner in owners)]

    class Watched(PAPOTrainer):
        def create_accelerator_and_postprocess(self):  # within TRL's set-up
            seen.append(snapshot())
            super().create_accelerator_and_postprocess()

        def _save_rng_state(self, output_dir):  # within a save
            seen.append(snapshot())

    def reward(completions, **_):
        seen.append(snapshot())
        return digits(completions)

    before, libraries, seen = plain_grpo(causal, tmp_path / "before"), snapshot(), []
    settings = {"beta": 0.1, "save_strategy": "steps", "save_steps": 1, "log_completions": True}
    make_trainer(llada, tmp_path / "ours", reward, Watched, **settings).train()
    assert len(seen) == 5 and all(each == libraries for each in (*seen, snapshot()))
    assert largest_difference(plain_grpo(causal, tmp_path / "after"), before) == 0
    assert largest_difference(trained_weights(LlamaForCausalLM.from_pretrained(causal)), before) > 1e-3


def test_the_mixin_alone_is_refused(causal, tmp_path):
    with pytest.raises(PapoError, match="needs PAPOTrainer"):
        plain_grpo(causal, tmp_path / "run", type("Mixed", (DiffusionRolloutMixin, GRPOTrainer), {}))


def test_a_subclass_that_shapes_rewards_is_obeyed_and_one_that_swaps_prompts_is_refused(llada, tmp_path):
    class Flat(PAPOTrainer):
        def _calculate_rewards(self, *args):
            return super()._calculate_rewards(*args) * 0

    class Swapping(PAPOTrainer):
        def _generate_and_score_completions(self, inputs):
            return super()._generate_and_score_completions([{"prompt": "other"} for _ in inputs])

    flat = make_trainer(llada, tmp_path / "flat", trainer_class=Flat, process_reward_weight=0.0)
    flat.train()
    assert not flat._cycle.advantages.any()
    with pytest.raises(PapoError, match="changed the prompts"):
        make_trainer(llada, tmp_path / "swapping", trainer_class=Swapping).train()


def test_a_name_that_a_library_has_dropped_is_an_error_and_not_an_idle_patch():
    with pytest.raises(RuntimeError, match="does not use"):
        rebound(Trainer.push_to_hub, no_such_global=None)
    with pytest.raises(AttributeError), replaced(TrainerState(), no_such_method=None):
        pass
