import pytest

from microfuge.core.traces import TraceOptions, read_trace


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(content, name="t.csv", **options):
        path = (tmp_path / name).relative_to(tmp_path)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trace(path, TraceOptions(**options))

    return read
