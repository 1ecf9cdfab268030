"""The rewards that `eval` and `score` are given by name. torch is imported only for a reward model."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from trl_papo.data.chats import Messages
from trl_papo.tasks import TaskOptions, resolve_reward
from trl_papo.tasks.calling import Rewards
from trl_papo.tasks.registry import is_reward_model

if TYPE_CHECKING:
    from transformers import PreTrainedModel


def named_rewards(names: Sequence[str], weights: Sequence[float] | None, options: TaskOptions) -> Rewards:
    return Rewards(
        [RewardModel(name) if is_reward_model(name) else resolve_reward(name, options) for name in names], weights
    )


class RewardModel:
    """Scores a prompt and its reply as TRL's trainer does. It runs on the CPU, as the policy may fill the GPU."""

    def __init__(self, name: str) -> None:
        from transformers import AutoTokenizer

        from trl_papo.models.checkpoints.hub import reading

        self.name, self.__name__ = name, name.rstrip("/").split("/")[-1]
        with reading(name, "reward model's tokenizer"):
            self.tokenizer = AutoTokenizer.from_pretrained(name)

    @cached_property
    def _model(self) -> "PreTrainedModel":
        from transformers import AutoModelForSequenceClassification

        model = AutoModelForSequenceClassification.from_pretrained(self.name, num_labels=1).requires_grad_(False)
        padding = self.tokenizer.pad_token_id
        model.config.get_text_config().pad_token_id = self.tokenizer.eos_token_id if padding is None else padding
        return model

    def __call__(self, prompts: list[str | Messages], completions: list[str | Messages], **_: object) -> list[float]:
        scores = []
        for prompt, reply in zip(prompts, completions, strict=True):
            text = (
                f"{prompt}{reply}"
                if isinstance(prompt, str)
                else self.tokenizer.apply_chat_template([*prompt, *reply], tokenize=False)
            )
            inputs = self.tokenizer(text, return_tensors="pt", add_special_tokens=False)
            scores.append(float(self._model(**inputs).logits[0, 0]))
        return scores
