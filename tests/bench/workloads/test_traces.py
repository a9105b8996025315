import bz2
import contextlib
import gzip
import lzma
import struct

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from microfuge import SettingsError
from microfuge.bench.load.plan import Replay
from microfuge.bench.workloads import BENCH_NEEDS, Kind, Operation, Workload, trace_operations
from microfuge.core.traces import FORMATS, TraceOptions, read_trace
from tests.support.public_data import public_data

CLEAN = "time_ms,key,op,size,deadline\n0,a,get,10,20ms\n1500,b,set,2048,1s\n"
MEANING = [Operation(Kind.READ, b"a", 10, 0, 0.02), Operation(Kind.UPDATE, b"b", 2048, 1.5, 1)]


@pytest.fixture
def read(tmp_path):
    def read(content, *options, name="t.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return list(
            trace_operations(read_trace(tmp_path / name, TraceOptions(*options), BENCH_NEEDS))
        )

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "  "),
        "Requests by key\n\n" + CLEAN + ",,,,\n# the end\n",
        'Key;Time (s);Deadline [ms];Bytes;Command;note\n"a";0;20;10;GET;x\nb;1,5;1000;2KB;PUT;\n',
        gzip.compress(CLEAN.encode()),
        lzma.compress(CLEAN.encode()),
        bz2.compress(CLEAN.encode()),
    ],
    ids=lambda _: "",
)
def test_a_table_means_the_same_however_it_was_saved(read, content):
    assert read(content) == MEANING


def test_columns_stand_in_for_a_header(read):
    assert read(CLEAN.partition("\n")[2], None, "time_ms,key,op,size,deadline") == MEANING


def test_a_list_of_keys_needs_no_header(read):
    assert [each.key for each in read("a\n\nid\nb\n")] == [b"a", b"id", b"b"]
    assert [each.key for each in read("id\na\n")] == [b"a"]


def test_times_may_be_iso(read):
    first, second = read("time,key\n2025-01-31T12:00:00Z,a\n2025-01-31 13:00:00.25+01:00,b\n")
    assert second.at - first.at == 0.25


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,key\n5,a\n", "line 2: time: '5' has no unit"),
        ("key,size\na,1\n\nb,many\n", "line 4: size"),
        ("key;size\na;1.500\n", "line 2: .*ambiguous"),
        ("key,op\na,flush\n", "line 2: op"),
        ("key,size\na,1,2\n", "line 2: 3 columns"),
        ('key,size\n"a,1\nb,2\n', "line 2: a quote"),
        ("key,size,size\na,1,2\n", "line 1: both"),
        ("1,2,3\n", "line 1: no header names a column `key`"),
        (b"a\ncaf\xe9\n", "line 2: not UTF-8"),
        pytest.param("a\n" + "x" * 70_000, "line 2: too long", id="long"),
    ],
)
def test_a_bad_trace_names_its_file_and_line(read, content, message):
    with pytest.raises(SettingsError, match=f"t.csv, {message}"):
        read(content)


def test_a_file_that_was_cut_short_is_refused(read):
    with pytest.raises(SettingsError, match="cut short"):
        read(gzip.compress(CLEAN.encode())[:-9])
    with pytest.raises(SettingsError, match="record 2: cut short"):
        read(bytes(6), "int32")


def test_research_formats_are_known_by_name(read):
    keys = read(struct.pack(">ii", 7, -1), name="web.trace")
    blocks = read("5 2 0 0\n", name="p1.lis")
    assert [each.key for each in keys + blocks] == [b"7", b"-1", b"5", b"6"]
    oracle = read(struct.pack("<IQIq", 9, 7, 512, -1), name="x.oracleGeneral.bin")
    assert oracle == [Operation(Kind.READ, b"7", 512, 0)]


@pytest.mark.parametrize(
    ("name", "requests"),
    [("web07.trace.xz", 76_118), ("cloudPhysicsIO.oracleGeneral.bin.xz", 113_872)],
)
def test_public_traces_have_their_published_length(name, requests):
    assert read_trace(public_data(f"cache-traces/{name}")).requests == requests


def test_a_replay_is_in_time_order_and_keeps_to_its_prefix(tmp_path):
    (tmp_path / "t").write_text(f"time_s,key\n12,has space\n10,a\n11,{'x' * 300}\n")
    operations = list(Replay(read_trace(tmp_path / "t"), Workload()).operations())
    assert [each.at for each in operations] == [0, 1, 2]
    assert operations[0].key == b"mfbench:a"
    assert all(each.key.startswith(b"mfbench:#") and len(each.key) == 41 for each in operations[1:])


PIECES = [
    "key",
    "time_ms",
    "size",
    "deadline",
    "op",
    "get",
    "1",
    "1e99",
    "2025-1-1",
    *',;\t "#\n\r',
]


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.binary(max_size=50) | st.lists(st.sampled_from(PIECES), max_size=25).map("".join),
    st.sampled_from([None, *FORMATS]),
    st.sampled_from([None, "key,size"]),
)
def test_any_bytes_give_operations_or_a_message(read, content, format, columns):
    with contextlib.suppress(SettingsError):
        assert all(operation.key for operation in read(content, format, columns))
