"""`GRPOConfig` with the settings of diffusion rollouts and of PAPO."""

import math
import warnings
from dataclasses import dataclass, fields
from typing import Any

from torch import Tensor
from trl import GRPOConfig

from trl_papo.algorithms import ALGORITHMS, Algorithm
from trl_papo.algorithms.base import process_weight_of
from trl_papo.algorithms.finding import build_algorithm, find_algorithm, name_of
from trl_papo.bridge.fields import refuse_unsupported
from trl_papo.errors import PapoError, check_choice
from trl_papo.models.vision.reading import ImageOptions
from trl_papo.option import build, make_plain, option
from trl_papo.sampling.config import DenoisingOptions, SamplingConfig
from trl_papo.training.checkpoint_options import CheckpointOptions
from trl_papo.training.devices import fall_back_to_cpu, refuse_idle_gpu
from trl_papo.training.plan import CyclePlan

_BUILT_IN = tuple(ALGORITHMS.values())  # users may add to that table
STEP_SAMPLING = ("per_rollout", "per_group")
TRAINED_TOKENS = ("masked", "committed")
_TRL_CHOICES = {
    "loss_type": ("grpo", "dapo", "bnpo", "dr_grpo", "cispo", "sapo", "luspo", "vespo"),
    "scale_rewards": ("none", "group", "batch"),
    "multi_objective_aggregation": ("sum_then_normalize", "normalize_then_sum"),
    "importance_sampling_level": ("token", "sequence"),
}
_OF_TRLS_LOSS = (
    *("loss_type", "scale_rewards", "multi_objective_aggregation", "importance_sampling_level", "delta"),
    *("top_entropy_quantile", "entropy_coef", "use_adaptive_entropy", "off_policy_mask_threshold"),
    "use_bias_correction_kl",
)
NEED_WHOLE_WEIGHTS = {
    "tracerl_value_model": "it trains on the policy's frozen weights, which are then never whole",
    **dict.fromkeys(("torch_compile", "compile_rollouts"), "a compiled step cannot wait for each layer's weights"),
}


@dataclass
class PAPOConfig(ImageOptions, DenoisingOptions, CheckpointOptions, GRPOConfig):
    """Configuration of `PAPOTrainer`. `num_iterations` is the paper's μ, and `max_completion_length` the canvas.

    Four of TRL's defaults differ, so that the loss is Eq. 8 of the paper. With no accelerator, it trains on the CPU.
    """

    _VALID_DICT_FIELDS = [*GRPOConfig._VALID_DICT_FIELDS, "algorithm_kwargs"]  # so TRL's parser takes it as JSON

    loss_type: str = option("grpo", "TRL's choices. grpo averages over each rollout's tokens, and then over rollouts.")
    scale_rewards: str = option("none", "Divide advantages by the rewards' deviation in the `group` or the `batch`.")
    disable_dropout: bool = option(True, "Without dropout, the old policy and the update give the same probabilities.")
    use_bias_correction_kl: bool = option(False, "Weight the KL penalty by the importance ratio.")

    algorithm: str = option("papo", f"One of {', '.join(ALGORITHMS)}; or your Algorithm, as path/file.py:name.")
    entropy_alpha: float = option(1.0, "Steps are drawn in proportion to entropy to this power; 0 is uniform.")
    process_reward_weight: float | None = option(
        None, "Weight of the reward of a step's prediction. Unset: 1 for papo, and 0 for the other algorithms."
    )
    process_reward_start_step: int = option(0, "Process rewards before this denoising step are zero.")
    step_sampling: str = option(
        "per_rollout", "Draw steps for each rollout, or one for its whole group, which scores less.", STEP_SAMPLING
    )
    lookahead_steps: int = option(1, "Forward passes that complete a state before it is scored; 1 costs none.")
    include_padding_tokens: bool = option(False, "Train on the whole canvas, also after the first stop token.")
    outcome_only_rewards: list[str] | None = option(
        None, "Names of rewards that score final completions only: costly or stateful ones, and any that ranks a group."
    )
    reward_workers: int = option(1, "Threads that score predictions. Above 1, reward functions must be thread-safe.")
    sapo_num_completions: int = option(3, "With algorithm sapo: how often an intermediate state is finished.")
    sapo_step: int | None = option(None, "With algorithm sapo: the step of that state. Unset: a random one.")
    rollout_mixin: str | None = option(None, "Dotted path of a subclass of DiffusionRolloutMixin to roll out with.")
    states_per_update: int | None = option(None, "K, one rollout's states in an update. Unset: the method's own.")
    divide_by_temperature: bool | None = option(
        None, "Whether the trained log-probabilities use logits / temperature. Unset: as the method has it."
    )
    spg_gamma: float = option(1.5, "With algorithm spg: the exponent of its upper bound.")
    spg_omega: float = option(0.5, "With algorithm spg: the upper bound's share in a bad reply's estimate.")
    tracerl_accuracy_range: list[float] | None = option(
        None, "With algorithm tracerl: train only on prompts whose group's accuracy is within these two limits."
    )
    tracerl_value_model: bool = option(False, "With algorithm tracerl: train a value model for each token's advantage.")
    algorithm_kwargs: dict[str, Any] | str | None = option(
        None, "The algorithm's own settings: the keyword arguments of its __init__, after the config."
    )
    trained_tokens: str = option(
        "masked", "Train on all of a state's masks, as the paper does, or on those its step committed.", TRAINED_TOKENS
    )
    rollout_batch_size: int | None = option(None, "The most rollouts that a process denoises at once. Unset: all.")
    compile_rollouts: bool = option(
        False,
        "Compile the small steps of a block model or the dual cache, as CUDA graphs on a GPU, and not the update.",
    )

    def __post_init__(self) -> None:
        _make_storable(self)
        fall_back_to_cpu(self)
        by_plateau = self.lr_scheduler_type in ("reduce_lr_on_plateau", "greedy")
        if (self.load_best_model_at_end or self.save_strategy == "best") and not by_plateau:
            # transformers would take the policy loss.
            self.metric_for_best_model: str | None = self.metric_for_best_model or "reward"
        super().__post_init__()
        self._check()

    def _check(self) -> None:
        refuse_unsupported(self)
        if isinstance(names := self.outcome_only_rewards, str):
            self.outcome_only_rewards = [names]
        elif callable(names) or not all(isinstance(name, str) for name in names or ()):
            raise PapoError("outcome_only_rewards takes the rewards' names, such as my_reward.__name__.")
        SamplingConfig.shared_with(self)
        for name, choices in {"step_sampling": STEP_SAMPLING, "trained_tokens": TRAINED_TOKENS, **_TRL_CHOICES}.items():
            check_choice(name, getattr(self, name), choices)
        least = dict.fromkeys(("num_iterations", "lookahead_steps", "reward_workers", "sapo_num_completions"), 1)
        least |= {"states_per_update": 1, "rollout_batch_size": 1}
        for name, bound in {**least, "process_reward_start_step": 0, "sapo_step": 0, "beta": 0}.items():
            if (value := getattr(self, name)) is not None and not value >= bound:
                raise PapoError(f"{name}={value} must be at least {bound}.")
        for name in ("entropy_alpha", "process_reward_weight"):
            if not math.isfinite(getattr(self, name) or 0):
                raise PapoError(f"{name}={getattr(self, name)} must be a finite number.")
        algorithm = build_algorithm(self)
        if self.algorithm not in ALGORITHMS and self.algorithm.strip().lower() in ALGORITHMS:
            self.algorithm = self.algorithm.strip().lower()
        for name, reason in _idle_settings(self, algorithm).items():
            if hasattr(type(self), name) and getattr(self, name) != getattr(_default_owner(self, name), name):
                raise PapoError(f"{name}={getattr(self, name)} would have no effect: {reason}. Leave it unset.")
        if algorithm.has_own_loss() and process_weight(self) and not algorithm.process_reward_weight:
            raise PapoError(f"{self.algorithm} has one advantage for a whole rollout; unset process_reward_weight.")
        if algorithm.writes_once and self.editing_threshold is not None:
            raise PapoError(
                f"{self.algorithm} trains each token at the one step that wrote it, and under editing_threshold a "
                "token may be written many times. Unset that, or use papo or a method that masks the final reply."
            )
        for name, reason in NEED_WHOLE_WEIGHTS.items():
            if getattr(self, name) and not self.ds3_gather_for_generation:
                raise PapoError(f"{name} does not work with ds3_gather_for_generation=False: {reason}. Unset one.")
        algorithm.check()


def _make_storable(config: PAPOConfig) -> None:
    """A config is saved with the run, so a class in `algorithm` becomes its name."""
    make_plain(config)
    config.algorithm = name_of(config.algorithm)


def _default_owner(config: PAPOConfig, name: str) -> type:
    return PAPOConfig if hasattr(PAPOConfig, name) else type(config)


def _idle_settings(config: PAPOConfig, algorithm: Algorithm) -> dict[str, str]:
    """Each with the reason why nothing reads it."""
    idle = {
        name: f"only algorithm={other.name!r} reads it"
        for other in ALGORITHMS.values()
        for name in other.settings
        # A user's method can claim a field that their own config adds, and none of ours.
        if name not in algorithm.settings and (other in _BUILT_IN or not hasattr(PAPOConfig, name))
    }
    if not process_weight(config):
        idle |= dict.fromkeys(("lookahead_steps", "process_reward_start_step"), "process_reward_weight is 0")
    if algorithm.has_own_loss():
        idle |= dict.fromkeys(_OF_TRLS_LOSS, f"{config.algorithm} has its own advantage and loss")
    if algorithm.kl_to != "reference":
        idle["sync_ref_model"] = f"{config.algorithm} has no reference policy"
    if algorithm.kl_to is None or (algorithm.kl_to == "old" and not algorithm.has_own_loss()):
        idle["beta"] = f"{config.algorithm} has no KL term" + " (its config, as in `--config gsm8k spg`, sets 0)" * (
            algorithm in _BUILT_IN
        )
    return idle


def process_weight(config: PAPOConfig) -> float:
    return process_weight_of(find_algorithm(config.algorithm), config)


def needs_reference(config: PAPOConfig) -> bool:
    return config.beta != 0 and find_algorithm(config.algorithm).kl_to == "reference"


def needs_old_log_probs(config: PAPOConfig) -> bool:
    """Not when a whole cycle falls within one update, for then the old policy is the current one."""
    spans_updates = config.gradient_accumulation_steps % (config.steps_per_generation * config.num_iterations) != 0
    return spans_updates and find_algorithm(config.algorithm).uses_old_policy


def _only_advantages_train(config: PAPOConfig) -> bool:
    """Whether a state with no advantage adds nothing to the loss. Of a user's own loss that is not known."""
    by_entropy = config.entropy_coef or config.use_adaptive_entropy or config.top_entropy_quantile < 1
    return not (config.beta or by_entropy) and find_algorithm(config.algorithm).loss in {
        each.loss for each in _BUILT_IN
    }


def cycle_plan(
    config: PAPOConfig, reward_weights: Tensor, training: bool, key: tuple[object, ...], on_policy_rollouts: int = 0
) -> CyclePlan:
    """Gather the settings of one cycle. `key` tells it from the run's others, and seeds its randomness."""
    return build(
        CyclePlan,
        {item.name: getattr(config, item.name) for item in fields(config)},
        training=training,
        group_size=config.num_generations if training else config.num_generations_eval or config.num_generations,
        num_iterations=config.num_iterations if training else 1,
        reward_weights=reward_weights,
        seed=(config.seed, *key),
        skips_idle_states=training and _only_advantages_train(config),
        on_policy_rollouts=on_policy_rollouts,
    )


def as_papo_config(args: GRPOConfig) -> PAPOConfig:
    """A checked `PAPOConfig`. A plain `GRPOConfig` keeps every value that it has, TRL's own defaults included."""
    if not isinstance(args, GRPOConfig):
        raise PapoError(f"args must be a PAPOConfig or a GRPOConfig, not a {type(args).__name__}.")
    if not isinstance(args, PAPOConfig):
        plain, args = args, object.__new__(PAPOConfig)  # TRL's __post_init__ cannot run twice
        vars(args).update(vars(plain))
    _make_storable(args)
    refuse_idle_gpu(args.use_cpu)
    args._check()
    if args.metric_for_best_model in ("loss", "eval_loss"):
        warnings.warn(
            "metric_for_best_model is the policy loss, which says nothing of how good a model is. Set it to 'reward', "
            "with greater_is_better=True.",
            stacklevel=3,
        )
    return args
