"""The tiny checkpoints that stand for each family, and for each model that a recipe names."""

import trl_papo.models.families.family
from tests.shared import CHECKPOINTS
from tests.tiny import write_checkpoint

FAMILIES = [each for each in trl_papo.models.families.family._FAMILIES if each.__module__.startswith("trl_papo.")]
PUBLISHED = sorted(path.parent.name for path in CHECKPOINTS.glob("*/tokenizer_config.json"))
MODELS = [*PUBLISHED, "converted", "bert"]  # these two have no one published layout
STAND_INS = {
    "GSAI-ML/LLaDA-8B-Instruct": "llada",
    "GSAI-ML/LLaDA-1.5": "llada",
    "Gen-Verse/MMaDA-8B-MixCoT": "mmada",
    "Gen-Verse/TraDo-4B-Instruct": "sdar",
    "JetLM/SDAR-8B-Chat": "sdar",
    "dllm-collection/Qwen3-0.6B-diffusion-mdlm-v0.1": "a2d-qwen3-mdlm",
    "inclusionAI/LLaDA2.0-mini": "llada2-moe",
    "inclusionAI/LLaDA2.0-flash": "llada2-moe",
    "inclusionAI/LLaDA2.1-mini": "llada2-moe",
    "Alpha-VLLM/Lumina-DiMOO": "lumina",
    "google/diffusiongemma-26B-A4B-it": "diffusion-gemma",
    "nvidia/Nemotron-Labs-Diffusion-8B": "nemotron",
    "answerdotai/ModernBERT-base": "modernbert",
    "runs/sorting/sft": "modernbert",
    "runs/smollm2/converted": "converted",
    "runs/smollm2/sft": "converted",
}


def folder_of(model, scratch):
    return CHECKPOINTS / model if model in PUBLISHED else write_checkpoint(model, scratch / "start")
