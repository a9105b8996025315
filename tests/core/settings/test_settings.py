import contextlib
import logging

import pytest
from hypothesis import given
from hypothesis import strategies as st

from microfuge import SettingsError
from microfuge.core import logs
from microfuge.core.settings.file import Override, load_settings
from microfuge.core.units import parse_address, parse_duration, parse_size

SAMPLE = """[cache]
memory = "16MB"

[tenants.default]
deadline = "200ms"
deadlines = { "café:" = "20ms" }
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "settings.toml"


@pytest.mark.parametrize("text", ["16MB", "16 mb", "16M", "16MiB", " 16384KB ", "0.015625GB"])
def test_sizes(text):
    assert parse_size(text) == 16 << 20


@pytest.mark.parametrize("text", ["1.5s", "1500ms", "1500 MS", "1500000µs", "0.025m"])
def test_durations(text):
    assert parse_duration(text) == pytest.approx(1.5)


@pytest.mark.parametrize("text", ["127.0.0.1:1", "[::1]:11211", "cache-a:0"])
def test_addresses_round_trip(text):
    assert str(parse_address(text)) == text


@given(st.text("0123456789.,:[]-e msMBinf", max_size=12))
def test_any_text_is_parsed_to_something_usable_or_refused(text):
    for parse in (parse_size, parse_duration):
        with contextlib.suppress(ValueError):
            assert 0 <= parse(text) < float("inf")
    with contextlib.suppress(ValueError):
        assert 0 <= parse_address(text).port <= 65535


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_file_from_windows_reads_the_same(path, encoding):
    path.write_text(SAMPLE, encoding, newline="\r\n")
    settings = load_settings(path)
    assert settings.cache.memory == 16 << 20
    assert settings.tenants["default"].deadline_rules() == {b"": 0.2, "café:".encode(): 0.02}


def test_a_flag_beats_the_file(path):
    path.write_text(SAMPLE)
    settings = load_settings(path, [Override("--deadline", "tenants.*.deadline", "1s")])
    assert settings.tenants["default"].deadline == 1
    assert settings.cache.memory == 16 << 20


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"[cache]\nmemory = 64", "cache.memory: 64 needs a unit"),
        (b'[cache]\nmemory = "1,5GB"', "cache.memory: '1,5GB' is not a size"),
        (b'[cache]\nmemory = "1KB"', "is not from 64KB"),
        (b'[cache]\nmemroy = "1MB"', "cache.memroy: unknown setting; did you mean memory?"),
        (b'memory = "1MB"', "memory: this setting belongs in another section"),
        (b"cache = 1", "cache: must be a table"),
        (b"[store]\nconcurrency = 0", 'neither "auto" nor a number'),
        (b'[store]\ntimeout = "0s"', "store.timeout: must be longer than 0"),
        (b'[tenants.default]\non_reject = "drop"', "must be 'error', 'miss', 'wait' or 'stale'"),
        (b'[tenants.default]\non_reject = { "a:" = 1 }', "or 'stale', not 1"),
        (b"[scheduler]\nmiss_target = nan", "scheduler.miss_target: must be"),
        (b"[tenants.a]\n[tenants.b]", "the tenant a needs a listen address or a token"),
        (b'[tenants."../a"]', "the tenant name '../a' must be"),
        (b'[tenants.a]\ntoken = "t"\n[tenants.b]\ntoken = "t"', "a and b have the same token"),
        (b'[tenants.a]\ntoken = "two words"', "tenants.a: a token is 1 to 512 bytes"),
        (b'[tenants.a]\ntoken_env = "NO_SUCH_VARIABLE"', "NO_SUCH_VARIABLE"),
        (b"[tenants.a]\nweight = 0", "tenants.a.weight: must be"),
        (b'[tenants.a]\n[tenants.b]\nlisten = "h:1"\nstore_prefix = "a:b"', "a and b overlap"),
        (b'[tenants.a]\nlisten = "127.0.0.1:11211"\n[tenants.b]\ntoken = "t"', "which b needs"),
        (b"[tenants.a]\npriority = 0", "tenants.a: priority and buckets go together"),
        (b'[tenants.a]\nbuckets = [{rate = 1, burst = "1s"}]', "priority and buckets go together"),
        (b"[tenants.a]\npriority = -1", "tenants.a.priority: must be"),
        (
            b'[tenants.a]\nbuckets = [{rate = 12, burst = "1s"}]',
            "buckets.0.rate: must be at most 1",
        ),
        (b"[tenants.a]\nbuckets = [{rate = 0.1, burst = 35}]", "buckets.0.burst: 35 needs a unit"),
        (b"[tenants.a]\nbuckets = [{rate = 0.1}]", "buckets.0.burst: "),
        (b"\n[cache", "not valid TOML"),
        (b"\ncaf\xe9 = 1", "line 2: not UTF-8"),
    ],
)
def test_a_wrong_file_names_the_cause(path, content, message):
    path.write_bytes(content)
    with pytest.raises(SettingsError) as error:
        load_settings(path)
    assert str(error.value).startswith(str(path))
    assert message in str(error.value)


def test_a_flood_of_log_lines_is_cut_and_counted(monkeypatch):
    limit = logs.RateLimit()
    records = [logging.makeLogRecord({"msg": "failed"}) for _ in range(101)]
    assert sum(map(limit.filter, records[:100])) == logs.LINES_PER_PERIOD
    monkeypatch.setattr(logs, "PERIOD_SECONDS", 0)
    assert limit.filter(records[100])
    assert "95 like it were not shown" in records[100].msg
