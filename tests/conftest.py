from pathlib import Path

import pytest

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture
def shared():
    """Other people's data, which may not be bundled."""
    if not SHARED.is_dir():
        pytest.skip("the folder ../shared, with third-party networks and tables, is absent")
    return SHARED


@pytest.fixture
def write(tmp_path):
    def write_file(name, text, encoding="utf-8"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write_file
