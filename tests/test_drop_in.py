"""Every field and argument of TRL's works as TRL documents it, or is refused."""

import ast
import asyncio
import inspect
import textwrap
import threading
from dataclasses import fields, replace
from pathlib import Path

import pyarrow.parquet
import pytest
import torch
from datasets import Dataset
from peft import LoraConfig
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from transformers import AutoTokenizer, BertConfig, BertForSequenceClassification, TrainerCallback
from trl import GRPOConfig, GRPOTrainer

from tests.shared import ROOT
from tests.test_method import early, spy
from tests.tiny import (
    END_OF_TURN,
    STOPS,
    VOCABULARY,
    digits,
    largest_difference,
    logged,
    make_trainer,
    prompts,
    trained_weights,
)
from trl_papo import DiffusionRolloutMixin, PAPOConfig, PAPOTrainer, load_model
from trl_papo.bridge.fields import REFUSED
from trl_papo.errors import PapoError
from trl_papo.preflight import REFUSED_ARGUMENTS
from trl_papo.sampling.small_step import steady_step

WORKING = set(
    """
    output_dir per_device_train_batch_size num_train_epochs max_steps learning_rate lr_scheduler_type
    lr_scheduler_kwargs warmup_steps optim optim_args weight_decay adam_beta1 adam_beta2 adam_epsilon
    optim_target_modules gradient_accumulation_steps max_grad_norm bf16 fp16 bf16_full_eval fp16_full_eval tf32
    activation_checkpointing activation_checkpointing_kwargs gradient_checkpointing gradient_checkpointing_kwargs
    torch_compile torch_compile_backend torch_compile_mode torch_empty_cache_steps logging_strategy logging_steps
    logging_first_step log_on_each_node logging_nan_inf_filter include_num_input_tokens_seen log_level
    log_level_replica disable_tqdm report_to run_name project trackio_space_id trackio_bucket_id
    trackio_static_space_id eval_strategy eval_steps eval_delay per_device_eval_batch_size prediction_loss_only
    eval_on_start eval_do_concat_batches eval_use_gather_object eval_accumulation_steps save_only_model save_strategy
    save_steps save_total_limit enable_jit_checkpoint push_to_hub hub_token hub_private_repo
    hub_model_id hub_strategy hub_always_push hub_revision load_best_model_at_end metric_for_best_model
    greater_is_better ignore_data_skip restore_callback_states_from_checkpoint full_determinism seed data_seed use_cpu
    accelerator_config dataloader_drop_last dataloader_num_workers dataloader_pin_memory dataloader_persistent_workers
    dataloader_prefetch_factor dataloader_multiprocessing_context remove_unused_columns ddp_find_unused_parameters
    ddp_bucket_cap_mb ddp_broadcast_buffers ddp_static_graph ddp_backend ddp_timeout deepspeed debug
    skip_memory_metrics do_train do_eval resume_from_checkpoint local_rank model_init_kwargs trust_remote_code
    disable_dropout cast_lm_head_to_fp32 num_generations num_generations_eval max_completion_length shuffle_dataset
    pad_to_multiple_of generation_batch_size steps_per_generation temperature top_p top_k chat_template_kwargs beta
    num_iterations epsilon delta epsilon_high sapo_temperature_neg sapo_temperature_pos vespo_k_pos vespo_lambda_pos
    vespo_k_neg vespo_lambda_neg importance_sampling_level reward_weights multi_objective_aggregation scale_rewards
    loss_type mask_truncated_completions sync_ref_model ref_model_mixup_alpha ref_model_sync_steps
    top_entropy_quantile entropy_coef use_adaptive_entropy entropy_coef_min entropy_coef_max entropy_coef_delta
    entropy_target off_policy_mask_threshold use_bias_correction_kl log_completions log_multimodal
    num_completions_to_print log_unique_prompts log_completions_hub_repo ds3_gather_for_generation
    """.split()  # noqa: SIM905
)
REFUSED_BY_TRL = {"auto_find_batch_size"}

# Each private method of TRL or transformers that we override, with the parameters that we rely on.
OVERRIDDEN = {
    "_calculate_rewards": ["inputs", "prompts", "completions", "completion_ids_list"],
    "_compute_loss": ["model", "inputs"],
    "_generate_single_turn": ["prompt_ids", "images", "multimodal_fields", "num_generations", "has_tool_images"],
    "_get_per_token_logps_and_entropies": ["model", "input_ids", "attention_mask", "logits_to_keep"],
    "_get_train_sampler": ["dataset"],
    "_init_training_state": ["max_steps", "num_update_steps_per_epoch", "num_train_epochs", "resume_from_checkpoint"],
    "_finalize_training": ["trial"],
    "_load_best_model": [],
    "_save": ["output_dir", "state_dict"],
    "_load_from_checkpoint": ["resume_from_checkpoint", "model"],
    "_load_optimizer_and_scheduler": ["checkpoint"],
    "_push_from_checkpoint": ["checkpoint_folder"],
    "_evaluate": ["trial", "ignore_keys_for_eval", "skip_scheduler"],
    "_run_epoch": ["model", "epoch", "train_dataloader"],
    "_prepare_inputs": ["generation_batch"],
    "_save_checkpoint": ["model", "trial"],
}


def test_every_field_of_trl_is_classified_once():
    assert sorted([*WORKING, *REFUSED, *REFUSED_BY_TRL]) == sorted(item.name for item in fields(GRPOConfig))


def test_the_migration_page_names_every_refused_field_and_argument():
    page = (ROOT / "docs" / "migration.md").read_text()
    names = [name for name in (*REFUSED, *REFUSED_BY_TRL, *REFUSED_ARGUMENTS) if not name.startswith("vllm_")]
    assert [name for name in names if f"`{name}`" not in page] == []


def test_the_trainer_takes_exactly_trls_arguments():
    ours, theirs = (inspect.signature(cls.__init__).parameters.values() for cls in (PAPOTrainer, GRPOTrainer))
    assert [(p.name, p.default) for p in ours] == [(p.name, p.default) for p in theirs]


def test_the_private_methods_that_we_override_are_these_and_still_look_the_same():
    ours = {name for cls in PAPOTrainer.__mro__ if cls.__module__.startswith("trl_papo") for name in vars(cls)}
    private = {
        name for name in ours if name[0] == "_" and name[1] != "_" and callable(getattr(GRPOTrainer, name, None))
    }
    assert private == set(OVERRIDDEN)
    for name, parameters in OVERRIDDEN.items():
        assert list(inspect.signature(getattr(GRPOTrainer, name)).parameters)[1 : len(parameters) + 1] == parameters
    # The states travel to the hook that scores them in the place of the model.
    body = ast.parse(textwrap.dedent(inspect.getsource(GRPOTrainer._compute_loss)))
    assert sum(isinstance(node, ast.Name) and node.id == "model" for node in ast.walk(body)) == 1


def test_only_four_of_trls_defaults_change():
    theirs = {item.name: item.default for item in fields(GRPOConfig)}
    changed = {
        item.name: item.default for item in fields(PAPOConfig) if theirs.get(item.name, item.default) != item.default
    }
    assert changed == {
        "loss_type": "grpo",
        "scale_rewards": "none",
        "disable_dropout": True,
        "use_bias_correction_kl": False,
    }


@pytest.mark.parametrize("name", sorted(REFUSED))
def test_an_unsupported_field_is_refused_at_construction(llada, tmp_path, name):
    args = GRPOConfig(str(tmp_path), use_cpu=True)
    setattr(args, name, not getattr(args, name) if isinstance(getattr(args, name), bool) else "set")
    with pytest.raises(PapoError, match=f"{name}=.* is not supported: "):
        PAPOTrainer(llada, digits, args, prompts())


@pytest.mark.parametrize("name", sorted(REFUSED_ARGUMENTS))
def test_an_unsupported_argument_is_refused(llada, tmp_path, name):
    with pytest.raises(PapoError, match=f"{name} is not supported: "):
        PAPOTrainer(llada, digits, PAPOConfig(str(tmp_path)), prompts(), **{name: [print]})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"algorithm": "ppo"}, "not one of: papo"),
        ({"loss_type": "grop"}, "not one of: grpo"),
        ({"lookahead_steps": 0}, "at least 1"),
        ({"algorithm": "unigrpo", "entropy_alpha": 2.0}, "only algorithm='papo' reads it"),
        ({"algorithm": "diffu_grpo", "lookahead_steps": 4}, "process_reward_weight is 0"),
        ({"process_reward_start_step": 6}, "past the last of 6"),
        ({"outcome_only_rewards": ["digit"]}, "Did you mean 'digits'"),
        ({"rollout_mixin": "os.getcwd"}, "must be a subclass"),
        ({"max_completion_length": None}, "a canvas has a fixed length"),
        ({"train_dataset": Dataset.from_dict({"text": ["a"]})}, "no 'prompt' column"),
        ({"train_dataset": Dataset.from_dict({"prompt": ["a", "a" * 5000]})}, "row 2 of train_dataset is too long"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_setting_is_refused_with_its_cause(llada, tmp_path, settings, message):
    with pytest.raises(PapoError, match=message):
        make_trainer(llada, tmp_path, **settings)


def sgd_update(model, tmp_path, **settings):
    settings = {"optim": "sgd", "max_grad_norm": 0, "learning_rate": 0.3, "epsilon": 0.02, "beta": 0.1, **settings}
    return trained_weights(spy(early(model, 1.0), tmp_path, **settings).model)


@pytest.mark.parametrize(
    "settings",
    [
        *({"loss_type": name} for name in ("dapo", "bnpo", "dr_grpo", "cispo", "sapo", "luspo", "vespo")),
        {"importance_sampling_level": "sequence"},
        {"delta": 1.01},
        {"epsilon_high": 0.5},
        {"use_bias_correction_kl": True},
        {"top_entropy_quantile": 0.5},
        {"entropy_coef": 0.1},
        {"off_policy_mask_threshold": -1.0},
        {"scale_rewards": "group"},
        {"reward_weights": [2.0]},
        {"top_k": 3},
        {"top_p": 0.5},
        {"data_seed": 1},
        {"sync_ref_model": True, "ref_model_sync_steps": 1, "num_iterations": 1},
    ],
    ids=str,
)
def test_a_setting_changes_the_update(llada, tmp_path, settings):
    # Enough tokens, and a small enough step, that ratios pass the clip on both sides.
    same = {
        "num_iterations": settings.get("num_iterations", 2),
        "per_device_train_batch_size": 16,
        "learning_rate": 0.1,
    }
    changed = sgd_update(llada, tmp_path, **(same | settings))
    assert 1e-5 < largest_difference(changed, sgd_update(llada, tmp_path, **same)) < 10


@pytest.mark.parametrize(
    "settings",
    [
        {"activation_checkpointing": True},
        {"activation_checkpointing": True, "activation_checkpointing_kwargs": {"use_reentrant": True}},
        {"pad_to_multiple_of": 16},
        {"cast_lm_head_to_fp32": True},
        {"reward_workers": 3},
        {"enable_jit_checkpoint": True},
    ],
    ids=str,
)
def test_a_setting_that_only_changes_how_leaves_the_update_alone(checkpoint, tmp_path, settings):
    assert largest_difference(sgd_update(checkpoint, tmp_path, **settings), sgd_update(checkpoint, tmp_path)) < 2e-5


def test_activation_checkpointing_recomputes_the_layers(llada, tmp_path):
    model, calls = load_model(llada), []
    model.model.transformer.blocks[0].q_proj.register_forward_hook(lambda *_: calls.append(torch.is_grad_enabled()))
    spy(model, tmp_path, activation_checkpointing=True, peft_config=LoraConfig(target_modules=["v_proj"]))
    assert sum(calls) == 4


@pytest.mark.parametrize("loss_type", ["grpo", "dapo", "dr_grpo"])
def test_accumulation_does_not_change_the_update(llada, tmp_path, loss_type):
    whole = sgd_update(llada, tmp_path, loss_type=loss_type, per_device_train_batch_size=8)
    parts = sgd_update(
        llada, tmp_path, loss_type=loss_type, per_device_train_batch_size=2, gradient_accumulation_steps=4
    )
    assert largest_difference(whole, parts) < 1e-5


def test_torch_compile_covers_the_rollouts_and_gives_the_same_update(llada, tmp_path, monkeypatch):
    torch._dynamo.reset()
    trains_attention = []

    def recording(graph, _):
        trains_attention.append(torch.is_grad_enabled() and "scaled_dot_product_attention" in graph.code)
        return graph

    monkeypatch.setitem(torch._dynamo.backends.registry._COMPILER_FNS, "eager", recording)
    settings = {"torch_compile": True, "torch_compile_backend": "eager", "activation_checkpointing": False}
    weights = sgd_update(llada, tmp_path, kv_cache="dual", **settings)
    assert torch._dynamo.eval_frame._debug_get_cache_entry_list(steady_step.__code__) and any(trains_attention)
    assert largest_difference(weights, sgd_update(llada, tmp_path, kv_cache="dual")) < 1e-5


def test_compile_rollouts_compiles_the_step_alone_and_gives_the_same_update(llada, tmp_path, monkeypatch):
    torch._dynamo.reset()
    compiled, with_gradients = torch.compile, []

    def recording(graph, _):
        with_gradients.append(torch.is_grad_enabled())
        return graph

    monkeypatch.setattr(torch, "compile", lambda step, **options: compiled(step, **options | {"backend": recording}))
    weights = sgd_update(llada, tmp_path, kv_cache="dual", compile_rollouts=True)
    assert with_gradients and not any(with_gradients)
    assert largest_difference(weights, sgd_update(llada, tmp_path, kv_cache="dual")) < 1e-5
    with pytest.raises(PapoError, match="compile_rollouts would have no effect"):
        sgd_update(llada, tmp_path, compile_rollouts=True)


def lengths(completions, **_):
    return [None if len(text) % 3 == 0 else len(text) for text in completions]


@pytest.mark.parametrize(
    "settings",
    [{"scale_rewards": scale} for scale in ("none", "group", "batch")]
    + [{"multi_objective_aggregation": "normalize_then_sum"}],
    ids=str,
)
def test_without_process_rewards_the_advantages_are_trls_own(llada, tmp_path, settings):
    settings = {**settings, "reward_weights": [2.0, 0.1], "per_device_train_batch_size": 12, "process_reward_weight": 0}
    trainer = spy(early(llada, 1.0), tmp_path, rewards=[digits, lengths], **settings)
    torch.testing.assert_close(trainer.cycles[0].advantages[:, 1], torch.tensor(trainer._logs["advantages"]))


def test_truncated_completions_can_be_left_out_of_the_loss(llada, tmp_path):
    states = spy(
        early(llada, 1.0), tmp_path, mask_truncated_completions=True, per_device_train_batch_size=16
    )._cycle.states
    ended = (states.targets >= END_OF_TURN).any(dim=1)
    assert torch.equal(states.scored.any(dim=1), ended) and 0 < ended.sum() < len(ended)


def test_asynchronous_rewards_score_predictions_too(llada, tmp_path):
    async def slow(completions, **_):
        await asyncio.sleep(0)
        return digits(completions)

    assert largest_difference(sgd_update(llada, tmp_path, rewards=slow), sgd_update(llada, tmp_path)) == 0


def test_reward_workers_score_predictions_at_the_same_time(llada, tmp_path):
    together = threading.Barrier(2, timeout=20)

    def slow(completions, **_):
        if threading.current_thread() is not threading.main_thread():
            together.wait()
            met.append(len(completions))
        return digits(completions)

    met = []
    spy(llada, tmp_path, rewards=slow, reward_workers=2)
    assert len(met) == 2


def test_a_reward_can_be_kept_out_of_the_process_rewards_or_ask_for_the_predictions(llada, tmp_path):
    calls = []

    def costly(completions, **_):
        calls.append(len(completions))
        return [1.0] * len(completions)

    def reader(completions, predictions, **_):
        calls.append([len(steps) for steps in predictions])
        assert [steps[-1] for steps in predictions] == completions
        return [1.0] * len(completions)

    trainer = spy(
        early(llada), tmp_path, rewards=[costly, reader, "tests.tiny.digits"], outcome_only_rewards=["costly"]
    )
    assert calls == [4, [6] * 4]
    assert logged(trainer, "process_reward") == logged(spy(early(llada), tmp_path), "process_reward")


def test_a_reward_model_scores_completions_and_predictions(llada, tmp_path):
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
    judge = BertForSequenceClassification(
        BertConfig(**sizes, vocab_size=VOCABULARY, num_labels=1, initializer_range=0.5)
    )
    judge.save_pretrained(tmp_path / "judge")
    AutoTokenizer.from_pretrained(llada).save_pretrained(tmp_path / "judge")
    trainer = spy(llada, tmp_path, rewards=str(tmp_path / "judge"), num_iterations=4)
    assert logged(trainer, "rewards/judge/mean") == logged(trainer, "reward") != logged(trainer, "process_reward")
    assert trainer.cycles[0].advantages.abs().min() > 0


def test_conversational_prompts_are_rendered_and_rewarded_as_messages(checkpoint, tmp_path):
    seen = []

    def reward(prompts, completions, **_):
        seen.extend(
            (prompt[0]["role"], completion[0]["role"]) for prompt, completion in zip(prompts, completions, strict=True)
        )
        return digits(completions)

    chats = Dataset.from_dict({"prompt": [[{"role": "user", "content": "hi"}]] * 4})
    trainer = spy(checkpoint, tmp_path, rewards=reward, train_dataset=chats)
    assert trainer.processing_class.decode(trainer._cycle.states.prompt_ids[0]) == "user\nhi<eot>assistant\n"
    assert len(seen) > 4 and set(seen) == {("user", "assistant")}


def test_a_streamed_data_set_gives_each_cycle_new_whole_groups(llada, tmp_path):
    trainer = spy(llada, tmp_path, train_dataset=prompts().to_iterable_dataset(), shuffle_dataset=False, max_steps=6)
    assert [[row["row"] for row in cycle.rows] for cycle in trainer.cycles] == [[0] * 4, [1] * 4, [2] * 4]


def test_logs_callbacks_evaluation_and_the_model_card(llada, tmp_path):
    class Steps(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            steps.append(state.global_step)

    steps = []
    settings = {
        "beta": 0.1,
        "log_completions": True,
        "report_to": "tensorboard",
        "save_strategy": "steps",
        "save_steps": 2,
    }
    trainer = make_trainer(llada, tmp_path, eval_dataset=prompts(4), callbacks=[Steps()], **settings)
    trainer.train()
    assert steps == [1, 2]
    ours = {"process_reward", "drawn_step_entropy", "time/rollout", "time/rewards", "time/update"}
    line = trainer.state.log_history[0]
    assert ours | {"reward", "kl", "clip_ratio/region_mean"} <= set(line) and min(line[key] for key in ours) > 0

    (events,) = tmp_path.rglob("events.out.*")
    board = EventAccumulator(str(events)).Reload()
    assert board.Scalars("train/process_reward")[0].value == pytest.approx(line["process_reward"])
    table = pyarrow.parquet.read_table(tmp_path / "completions" / "completions_00001.parquet").to_pydict()
    assert table["digits"] == pytest.approx(digits(table["completion"]))
    assert list((tmp_path / "records").glob("sample-*"))

    card = Path(tmp_path, "README.md").read_text()
    assert "trained with PAPO" in card and "arXiv:2606.08501" in card and "pipeline(" not in card
    first, second = trainer.evaluate(), trainer.evaluate()
    assert first["eval_reward"] == second["eval_reward"] > 0 and "eval_process_reward" in first


def test_the_reference_is_the_model_as_it_was_handed_over(llada, tmp_path):
    model = load_model(llada)
    with torch.no_grad():
        model.get_input_embeddings().weight.mul_(2)
    for _ in range(2):  # also when a second trainer gets a model that the first has changed
        assert logged(spy(model, tmp_path, beta=0.1), "kl")[0] == pytest.approx(0, abs=1e-7)


class Counting(DiffusionRolloutMixin):
    def rollout(self, prompt_ids):
        self.rolled = [*getattr(self, "rolled", []), len(prompt_ids)]
        return super().rollout(prompt_ids)


def test_a_rollout_mixin_works_by_dotted_path_and_by_subclassing(llada, tmp_path):
    assert spy(llada, tmp_path, rollout_mixin=f"{__name__}.Counting").rolled == [4]
    trainer = make_trainer(llada, tmp_path, trainer_class=type("Mine", (Counting, PAPOTrainer), {}))
    trainer.train()
    assert trainer.rolled == [4]
    assert len(make_trainer(llada, tmp_path).rollout([[1, 2]]).completion_ids) == 1  # also before any training


class Cooling(DiffusionRolloutMixin):
    def sampling_config(self):
        return replace(super().sampling_config(), temperature=1 / (1 + self.state.global_step))


def test_evaluating_in_the_middle_of_a_cycle_does_not_change_training(llada, tmp_path):
    settings = {"rollout_mixin": f"{__name__}.Cooling", "max_steps": 4}
    evaluated = sgd_update(llada, tmp_path, eval_dataset=prompts(2), eval_strategy="steps", eval_steps=1, **settings)
    assert largest_difference(evaluated, sgd_update(llada, tmp_path, **settings)) == 0


def test_logged_completions_cannot_act_on_the_terminal(llada, tmp_path, capsys):
    spy(llada, tmp_path, log_completions=True, train_dataset=Dataset.from_dict({"prompt": ["a\x1b[2J"]}))
    printed = capsys.readouterr().out
    assert "\x1b[2J" not in printed and "a\\x1b[2J" in printed


def test_a_header_token_after_the_end_of_turn_does_not_become_a_stop_token(llada, tmp_path):
    tokenizer = AutoTokenizer.from_pretrained(llada)
    tokenizer.chat_template += "<unk>\n"  # as LLaDA's template ends with <|end_header_id|>
    chats = Dataset.from_dict({"prompt": [[{"role": "user", "content": "hi"}]]})
    trainer = spy(llada, tmp_path, train_dataset=chats, processing_class=tokenizer)
    assert trainer.cycles[0].trajectory.special.stops == tuple(trainer.model.generation_config.eos_token_id) == STOPS


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model_init_kwargs": {"dtype": "bfloat16"}}, "small updates round away"),
        ({"disable_dropout": False, "peft_config": LoraConfig(lora_dropout=0.1)}, "first ratio is not 1"),
        ({"outcome_only_rewards": ["digits"]}, "there are no process rewards"),
    ],
)
def test_a_run_that_would_quietly_be_another_gets_a_warning(llada, tmp_path, settings, message):
    with pytest.warns(UserWarning, match=message):
        make_trainer(llada, tmp_path, **settings)


def test_a_float32_head_over_16_bit_weights_keeps_the_first_ratio_at_1(llada, tmp_path):
    settings = {"model_init_kwargs": {"dtype": "bfloat16"}, "peft_config": LoraConfig(), "beta": 0.1, "bf16": True}
    trainer = spy(llada, tmp_path, cast_lm_head_to_fp32=True, **settings)
    assert trainer.model.get_output_embeddings()(torch.ones(32, dtype=torch.bfloat16)).dtype == torch.float32
    assert logged(trainer, "kl")[0] < 1e-4
