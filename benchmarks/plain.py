"""The benchmarks' baseline: the loop that public samplers use, and updates on full logits."""

import torch


@torch.no_grad()
def plain_rollout(model, prompts, mask_id, canvas, block, steps, temperature):
    """The whole sequence and full logits at every step, with Gumbel noise and the softmax in float32."""
    start = prompts.shape[1]
    tokens = torch.cat([prompts, prompts.new_full((len(prompts), canvas), mask_id)], dim=1)
    per_step = canvas // steps
    for step in range(steps):
        logits = model(tokens).logits.float()
        gumbel = torch.rand_like(logits).log_().neg_().log_().neg_()
        guess = gumbel.mul_(temperature).add_(logits).argmax(dim=-1)
        del gumbel
        confidence = logits.softmax(dim=-1).gather(-1, guess[..., None])[..., 0]
        confidence[tokens != mask_id] = -1
        confidence[:, start + (step * per_step // block + 1) * block :] = -1
        chosen = confidence.topk(per_step).indices
        tokens.scatter_(1, chosen, guess.gather(1, chosen))
    return tokens


def plain_log_probs(model, state, final, start, temperature):
    logits = model(state).logits[:, start:].float() / temperature
    return logits.log_softmax(dim=-1).gather(-1, final[:, start:, None])[..., 0]


def _losses(new, old, reference, advantages, beta):
    ratio, gap = (new - old).exp(), reference - new
    return -torch.minimum(ratio * advantages, ratio.clamp(0.5, 1.5) * advantages) + beta * (gap.exp() - gap - 1)


def plain_updates(model, optimizer, final, start, mask_id, iterations, beta, temperature):
    """Old and reference log-probabilities for each of μ masked states, then μ clipped updates of a LoRA model."""
    positions = torch.arange(final.shape[1], device=final.device)
    cuts = torch.randint(start, final.shape[1], (iterations, len(final), 1), device=final.device)
    states = [final.masked_fill(positions >= cut, mask_id) for cut in cuts]
    advantages = torch.randn(len(final), 1, device=final.device)
    with torch.no_grad():
        olds = [plain_log_probs(model, state, final, start, temperature) for state in states]
        with model.disable_adapter():
            references = [plain_log_probs(model, state, final, start, temperature) for state in states]
    for state, old, reference in zip(states, olds, references, strict=True):
        new, masked = plain_log_probs(model, state, final, start, temperature), state[:, start:] == mask_id
        ((_losses(new, old, reference, advantages, beta) * masked).sum(dim=1) / masked.sum(dim=1)).mean().backward()
        optimizer.step()
        optimizer.zero_grad()


def plain_diffu_grpo(model, reference_model, optimizer, final, advantages, start, mask_id, settings):
    """d1's μ updates, each on the whole completion masked, and 15% of the prompt."""
    in_canvas = torch.arange(final.shape[1]) >= start
    masks = (torch.rand(settings["num_iterations"], *final.shape) < 0.15) | in_canvas
    states = [final.masked_fill(masked, mask_id) for masked in masks]
    with torch.no_grad():
        olds = [plain_log_probs(model, state, final, start, 1.0) for state in states]
        references = [plain_log_probs(reference_model, state, final, start, 1.0) for state in states]
    for state, old, reference in zip(states, olds, references, strict=True):
        new = plain_log_probs(model, state, final, start, 1.0)
        _losses(new, old, reference, advantages, settings["beta"]).mean().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
