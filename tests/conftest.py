import gc
import os

# Tests run two at a time on tiny models, where more threads only add waiting.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["HF_HUB_OFFLINE"] = "1"  # importing bitsandbytes would look for a kernel there
os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")

import pytest


@pytest.fixture(scope="session")
def checkpoints(tmp_path_factory):
    """A folder with a tiny checkpoint of each family."""
    from tests.tiny import FAMILIES, FURTHER, write_checkpoint

    folder = tmp_path_factory.mktemp("checkpoints")
    return {family: str(write_checkpoint(family, folder / family)) for family in FAMILIES + FURTHER}


def pytest_configure(config):
    config.addinivalue_line("markers", "every_family: its `checkpoint` is also each of the further families")


def pytest_generate_tests(metafunc):
    from tests.tiny import FAMILIES, FURTHER

    if "checkpoint" in metafunc.fixturenames and not any(
        "checkpoint" in str(mark.args[0]) for mark in metafunc.definition.iter_markers("parametrize")
    ):
        further = FURTHER if metafunc.definition.get_closest_marker("every_family") else ()
        metafunc.parametrize("checkpoint", FAMILIES + further, indirect=True)


@pytest.fixture
def checkpoint(request, checkpoints):
    return checkpoints[request.param]


@pytest.fixture
def llada(checkpoints):
    return checkpoints["llada"]


@pytest.fixture(scope="session")
def outcomes(request, tmp_path_factory):
    """Results of the cases in tests/distributed, in a folder that all pytest workers share."""
    from tests.distributed.outcomes import Outcomes

    base = tmp_path_factory.getbasetemp()
    return Outcomes((base.parent if hasattr(request.config, "workerinput") else base) / "outcomes")


def pytest_collection_modifyitems(items):
    from trl_papo.models.families.diffusion_gemma import IS_SUPPORTED

    for item in items if not IS_SUPPORTED else ():
        if "gemma" in item.nodeid.lower():
            item.add_marker(pytest.mark.skip("This transformers is too old for DiffusionGemma."))


def pytest_collection_finish():
    gc.freeze()  # every trainer starts with a full collection, which would walk all that was imported
