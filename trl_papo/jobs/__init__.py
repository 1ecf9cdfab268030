"""From a command's settings to a trainer. `train`, `sft` and `demo` all come through here."""
