"""Small pretrained models. The tests run offline, so another process fetches them into the cache first."""

import os
import subprocess
import sys

import pytest


def download(name, auto_class):
    code = f"import transformers as t; [a.from_pretrained('{name}') for a in (t.{auto_class}, t.AutoTokenizer)]"
    online = {**os.environ, "HF_HUB_OFFLINE": "0"}
    result = subprocess.run([sys.executable, "-c", code], env=online, capture_output=True, text=True, timeout=900)
    if result.returncode and not os.environ.get("CI"):
        pytest.skip(f"{name} could not be downloaded")
    assert result.returncode == 0, result.stderr
    return name
