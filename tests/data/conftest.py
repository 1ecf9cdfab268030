import pytest

from trl_papo.data import read_rows


@pytest.fixture
def read(tmp_path):
    """Save text or bytes under a name, and give back the values of its rows."""

    def save_and_read(name, content, **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return [record.values for record in read_rows(path, **options)]

    return save_and_read
