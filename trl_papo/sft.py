"""The trainer of `trl-papo sft`. `training/sft.py` has its batches and its loss."""

from functools import partial

import torch
from datasets import Dataset
from peft import PeftConfig
from torch import Tensor, nn
from transformers import PreTrainedTokenizerBase, set_seed

from trl_papo.bridge.precision import keep_updates_from_rounding_away
from trl_papo.bridge.run_trainer import RunTrainer
from trl_papo.bridge.setup import placed, prepared
from trl_papo.errors import PapoError
from trl_papo.models import family_of
from trl_papo.models.adapters import base_of
from trl_papo.models.checkpoints.loading import Checkpoint
from trl_papo.models.scoring.uniform import policy_class
from trl_papo.option import Settings
from trl_papo.report.recording import Recording, origin_of
from trl_papo.training.sft import MaskedSFTConfig, collate, sft_loss


class MaskedSFTTrainer(RunTrainer):
    loss_is_scaled_for_ga = False
    _tag_names = ["trl", "sft", "trl-papo"]
    _name = "masked supervised fine-tuning"
    _paper: dict[str, str] = {}

    def __init__(
        self,
        checkpoint: Checkpoint,
        tokenizer: PreTrainedTokenizerBase,
        args: MaskedSFTConfig,
        train_dataset: Dataset,
        eval_dataset: Dataset | None,
        peft_config: PeftConfig | None,
        load_options: Settings,
    ) -> None:
        if args.n_gpu > 1:  # `Trainer` would use DataParallel, whose replicas a routed forward pass does not reach
            raise PapoError(
                f"One process sees {args.n_gpu} GPUs. Start the script with `accelerate launch`, or choose one GPU "
                "with CUDA_VISIBLE_DEVICES."
            )
        set_seed(args.seed)
        special = checkpoint.special_tokens(tokenizer, args.mask_token_id)
        model = checkpoint.load(**placed(load_options, args))
        base = base_of(model)
        family = family_of(base.config)
        block_length = family.block_length(args.block_length, args.max_length)
        model = prepared(model, peft_config, args, special.mask, block_length, was_named=True)
        self._policy = policy_class(family)(base, family, special.mask, block_length)
        overhang = (block_length - 1) * family.block_causal  # so that a response's last block is whole
        batched = partial(collate, special=special, least=args.max_completion_length or 0, overhang=overhang)
        super().__init__(model, args, batched, train_dataset, eval_dataset, tokenizer)
        set_seed(args.seed + args.process_index)  # processes mask differently
        keep_updates_from_rounding_away(model, self.accelerator)
        self.label_names = ["labels"]
        self.origin = origin_of(model, checkpoint.sources, train_dataset)
        self.add_callback(Recording(args, self.origin))

    def evaluate(self, *args: object, **kwargs: object) -> dict[str, float]:
        """Evaluate without using up the random numbers that training will draw its masks from."""
        device = self.args.device
        with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
            return super().evaluate(*args, **kwargs)

    def compute_loss(
        self, model: nn.Module, inputs: dict[str, Tensor], return_outputs: bool = False, **_: object
    ) -> Tensor | tuple[Tensor, dict[str, Tensor]]:
        loss = self._watched(model(papo_pass=partial(sft_loss, inputs, self._policy)))
        return (loss, {}) if return_outputs else loss
