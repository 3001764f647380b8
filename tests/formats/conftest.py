import pytest


@pytest.fixture
def save(tmp_path):
    """Saves text or bytes under a name that says nothing of the format, and returns the path."""

    def write(content, name="input"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(path)

    return write


@pytest.fixture(autouse=True)
def no_chosen_encoding(monkeypatch):
    monkeypatch.delenv("HITLESS_ENCODING", raising=False)
