"""The optional folder of reference checkpoints and benchmark files beside the checkout."""

from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference files in ../shared are absent")
CHECKPOINTS = ROOT / "tests" / "checkpoints"  # tiny random weights in each family's published layout
