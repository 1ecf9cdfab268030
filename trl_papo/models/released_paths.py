"""Release 425b67a had all of this package's modules in one folder. Imports by those paths still work."""

import importlib
import sys

_MOVED = {
    "families": "family llada llada2 llada_moe dream sdar sdar_moe a2d fast_dllm mmada masked_lm converted blocks",
    "layers": "arithmetic cache decoder layer experts qwen rotary ragged frame",
    "scoring": "policy packing head states",
    "checkpoints": "loading hub weight_files config_keys conversion mask_choice",
    "adapters": "adapter_checks adapting targets",
    "vision": "images magvit",
}


def keep_released_paths(package: str) -> None:
    """Make `package.NAME` another name for the module that now lies in one of the package's folders."""
    for folder, names in _MOVED.items():
        for name in names.split():
            module = sys.modules[f"{package}.{name}"] = importlib.import_module(f"{package}.{folder}.{name}")
            setattr(sys.modules[package], name, module)
    sys.modules[f"{package}.lora_arithmetic"] = sys.modules[f"{package}.arithmetic"]  # the two are now one
