"""What the tests of every release share."""

import shutil
from contextlib import chdir, contextmanager

from accelerate import PartialState

from tests.release.write import FOLDER_MARK, imported, shape_of
from tests.tiny import make_trainer


@contextmanager
def working_copy(stored, tmp_path):
    """A copy of a release's stored files, as the working folder."""
    folder = shutil.copytree(stored, tmp_path / "stored")
    for path in (*folder.rglob("*.json"), *folder.rglob("*.yaml")):
        path.write_text(path.read_text().replace(FOLDER_MARK, str(folder)))
    with chdir(folder):
        yield folder
    PartialState._reset_state()


def shape_today(path, llada, tmp_path):
    shape = shape_of(imported(path))
    if path == "trl_papo.PAPOTrainer":  # transformers sets some of its attributes
        return dict.fromkeys(vars(make_trainer(llada, tmp_path))) | shape
    return shape


def assert_still_fits(released, now):
    """Members may be added, and parameters that have a default."""
    if isinstance(released, dict):
        for name, member in released.items():
            assert_still_fits(member, now[name])
    elif released is not None:
        by_position = [each for each in released if each[1] in ("POSITIONAL_OR_KEYWORD", "False")]
        assert [each[0] for each in now if each[1] in ("POSITIONAL_OR_KEYWORD", "False")][: len(by_position)] == [
            each[0] for each in by_position
        ]
        assert {name for name, kind, _ in released if not kind.startswith("VAR_")} <= {each[0] for each in now}
        required = {name for name, kind, needed in now if needed and not kind.startswith("VAR_")}
        assert required <= {name for name, _, needed in released if needed}
