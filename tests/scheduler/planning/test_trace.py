import bz2
import contextlib
import gzip
import lzma

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from microfuge import SettingsError
from microfuge.core.traces import TraceOptions, reader
from microfuge.scheduler.planning.trace import read_arrivals

ROWS = "0,512,read\n1250,4096,write\n1234567,100,read\n"
CLEAN = "time_us,bytes,kind\n" + ROWS
MEANING = [[0, 0.00125, 1.234567], [False, True, False], [512, 4096, 100]]


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None):
        path = tmp_path / "t.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        arrivals = read_arrivals(path, TraceOptions(columns=columns), print)
        return [each.tolist() for each in arrivals if each is not None]

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace(",", "\t").upper(),
        CLEAN.replace(",", "  "),
        CLEAN.replace("kind", "direction"),
        "Requests of 3 May, by time\n\n" + CLEAN.replace("\n", "\n\n") + ",,\n# the end\n",
        "# microfuge trace 1\n" + CLEAN,
        "Kind;Time (ms);Size;note\nGET;0;512;x\nset;1,250;4KB;\nget;1234,567;100;\n",
        "time_s;bytes;kind\n1,000000;512;r\n1,00125;4096;w\n2,234567;100;r\n",
        'time_ms,bytes,kind\n"0,0",512,r\n"1,250",4096,w\n"1234,567",100,r\n',
        "time,bytes,kind\n0s,512,r\n1.25ms,4096,w\n1234567us,100,r\n",
        "time_us,bytes,kind\n1234567,100,read\n0,512,read\n1250,4096,write\n",
        "ts_s,size,op\n1766000000.1,512,r\n1766000000.10125,4096,w\n1766000001.334567,100,r\n",
        "time,bytes,kind\n2025-01-31T12:00:00Z,512,r\n2025-01-31 13:00:00.00125+01:00,4096,w\n"
        "2025-01-31t12:00:01.234567000z,100,r\n",
        "5,0x00000200,DiskRead\n1250005,0x00001000,DiskWrite\n1234567005,0x00000064,DiskRead\n",
        "Disk 0\n5;0X200;diskread\n1250005;0x1000;DISKWRITE\n\n1234567005;0x64;DiskRead\n",
        gzip.compress(CLEAN.encode()),
        lzma.compress(CLEAN.encode()),
        bz2.compress(CLEAN.encode()),
    ],
    ids=lambda _: "",
)
def test_a_trace_means_exactly_the_same_however_it_was_saved(read, content):
    assert read(content) == MEANING


@pytest.mark.parametrize("before", ["", "My trace of 3 May\n", "when,how much,what\n"])
def test_columns_stand_in_for_a_header(read, before):
    assert read(before + ROWS, "time_us,bytes,kind") == MEANING


@pytest.mark.parametrize("word", ["PUT", "delete", "DiskWrite"])
def test_kinds_are_found_under_any_name_whatever_comes_first(read, word):
    assert read(f"time_us,bytes,verb\n0,512,{word}\n9,512,get\n")[1] == [True, False]


def test_recordings_may_be_joined_and_may_lack_a_service_time(read):
    start = "# microfuge trace 1\ntime_us,bytes,kind,service_us\n"
    *_, services = read(f"{start}9,1,read,250\n{start}5,0,read,\n")
    assert services[0] < 0 and services[1] == 0.00025


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,bytes\n5,1\n", ", line 2: time: '5' has no unit"),
        ('time_ms,bytes\n900,1\n"1,500",1\n', ", line 3: time_ms: '1,500' is ambiguous"),
        ("time_ms;bytes\n900;1\n1.500;1\n", ", line 3: time_ms: '1.500' is ambiguous"),
        ("time_ms;bytes\n0,5;1\n1.500;1\n", ", line 3: .* where earlier lines have ','"),
        ("time_ms;bytes\n1;4.096\n", ", line 2: bytes: '4.096' is ambiguous"),
        ("time,bytes\n01/02/2025 10:00,1\n", ", line 2: time: .* is not a time such as"),
        ("time_s,bytes\n1,1\n2025-01-31,1\n", ", line 3: .* not the same kind of time"),
        ("time_s,bytes\n1766000000000000,1\n", ", line 2: .* is the column's unit right"),
        ("time_s,bytes\n1,1\n\n2,\n", ", line 4: bytes: is empty"),
        ("time_s,bytes\n1,-1\n", ", line 2: bytes"),
        ("time_s,bytes\nnan,1\n", ", line 2: time_s"),
        ("time_s,kind\n1,get\n2,set\n3,flush\n", ", line 4: kind: 'flush' is neither"),
        ("time_s,bytes\n1,5,512\n", ", line 2: 3 columns"),
        ("time_s,time_ms\n1,2\n", ", line 1: both"),
        (ROWS, ", line 1: no header names a column `time`"),
        (b"time_s\n1\ncaf\xe9\n", ", line 3: not UTF-8"),
        ("# microfuge trace 2\n" + CLEAN, " has trace version 2"),
        ("time_s,bytes\n", ": no requests"),
        ("", ": no requests"),
        ("time_s\n1\n1\n", ": all requests have the same time"),
        (gzip.compress(CLEAN.encode())[:-9], ": .* cut short"),
    ],
    ids=lambda _: "",
)
def test_a_bad_or_ambiguous_trace_names_its_line_and_cause(read, content, message):
    with pytest.raises(SettingsError, match=f"t.csv{message}"):
        read(content)


def test_a_trace_has_a_limit(read, monkeypatch):
    monkeypatch.setattr(reader, "MAX_REQUESTS", 2)
    with pytest.raises(SettingsError, match="more than 2 requests"):
        read(CLEAN)


PIECES = ["time_ms", "time", "bytes", "kind", "service_us", "read", "1", "25", "1e99", "0x1f", "²"]


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.binary(max_size=50)
    | st.lists(st.sampled_from([*PIECES, "2025-01-01", *',;.\t "#\n\n\r']), max_size=30).map(
        "".join
    ),
    st.sampled_from([None, "time_ms", "time_s,bytes"]),
)
def test_any_bytes_give_ordered_times_or_a_message(read, content, columns):
    with contextlib.suppress(SettingsError):
        times = read(content, columns)[0]
        assert times[0] == 0 < times[-1] and (np.diff(times) >= 0).all()
