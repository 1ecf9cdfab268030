"""Greedy denoising of one prompt, written out slowly on the model's plain forward pass."""

from contextlib import ExitStack, contextmanager, nullcontext

import torch

from tests.tiny import MASK, STOPS

IN_BLOCKS = ("sdar", "papo_block_diffusion")
SHIFTED = ("Dream", "papo_block_diffusion")


def logits_of(model, prompt, canvas, cfg_scale=0.0):
    """The logits that predict each canvas position."""

    def run(ids):
        logits = model(torch.tensor([ids + canvas])).logits[0]
        shift = int(model.config.model_type in SHIFTED)
        return logits[len(ids) - shift : len(logits) - shift]

    conditional = run(prompt)
    if not cfg_scale:
        return conditional
    unconditional = run([MASK] * len(prompt))
    return unconditional + (cfg_scale + 1) * (conditional - unconditional)


def cut(tokens):
    return next((tokens[: i + 1] for i, token in enumerate(tokens) if token in STOPS), tokens)


@contextmanager
def stale_outside(model, window):
    """Outside `window`, later passes get the keys and values of the first pass, as a cache would give them."""
    opening = {}

    def overwrite(module, _, fresh):
        stale = opening.setdefault(module, fresh).clone()
        stale[:, window] = fresh[:, window]
        return stale

    with ExitStack() as stack:
        for name, module in model.named_modules():
            if name.endswith(("k_proj", "v_proj")):
                stack.enter_context(module.register_forward_hook(overwrite))
        yield


@torch.no_grad()
def denoise(model, prompt, length, block, per_step, cfg_scale=0.0, threshold=None, kv_cache=None):
    """Every state that the model sees, and the completion. It never ends early, and every pass is a full one."""
    in_blocks, shifted = model.config.model_type in IN_BLOCKS, model.config.model_type in SHIFTED
    first = -(len(prompt) % block) if in_blocks else 0
    starts = range(first, length, block)
    canvas, states = [MASK] * (starts[-1] + block if in_blocks else length), []
    for start in starts:
        left = len(prompt) + start - shifted
        window = slice(left, len(prompt) + start + block if kv_cache == "dual" else None)
        with stale_outside(model, window) if kv_cache else nullcontext():
            while open_ := [k for k in range(max(0, start), min(start + block, len(canvas))) if canvas[k] == MASK]:
                states.append(list(canvas))
                probs = logits_of(model, prompt, canvas, cfg_scale).softmax(-1)
                probs[:, MASK] = 0
                leader = start if in_blocks and shifted and start in open_ else None
                ranked = sorted(open_, key=lambda k: (k != leader, -probs[k].max()))
                for rank, k in enumerate(ranked):
                    if rank < per_step or (threshold is not None and leader is None and probs[k].max() >= threshold):
                        canvas[k] = int(probs[k].argmax())
    return states, cut(canvas[:length])
