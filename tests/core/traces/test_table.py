import gzip

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from microfuge import SettingsError
from microfuge.core.traces import Field, reader, table
from tests.core.traces.support import keys, seconds


@pytest.mark.parametrize(
    "text",
    [
        'time_ms,key,note\n0,a,"two\nlines"\n1000,b,ok\n',
        "time_ms,key,2xx,500\n0,a,1,1\n1000,b,1,1\n",
        'time_ms,key,agent\n0,a,"A; B | C"\n1000,b,5" disk\n',
        "time,key\n2025-03-04 12:00:00 UTC,a\n2025-03-04 12:00:01 GMT,b\n",
        "time,key\n2025-03-04 12:00:00 +0000 UTC,a\n2025/3/4 9:00:01 -03:00,b\n",
        'time,key\n"Tue, 04 Mar 2025 12:00:00 GMT",a\n[04/Mar/2025:12:00:01 +0000],b\n',
        "date,time,key\n2025-03-04,23:59:59,a\n2025-03-05,00:00:00,b\n",
        "time_s;key\n1,125;a\n2,1250;b\n",
        "The time and size\ntime_s  key  note\n0  a  x\n1  b  y\n",
        "time_ticks,key\n0,a\n10000000,b\n",
    ],
    ids=lambda _: "",
)
def test_two_rows_a_second_apart(read, text):
    trace = read(text)
    assert (keys(trace), seconds(trace), trace.warnings) == (["a", "b"], [0, 1], [])


def test_a_list_of_keys_keeps_one_called_key(read):
    assert keys(read("# size and time\na\nkey\ntime\n")) == ["a", "key", "time"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_ms;key\n500;a\n1.500;b\n2.500;c\n", "line 3: time_ms: '1.500' is ambiguous"),
        ('key,size_kb\na,"1,500"\n', "line 2: size_kb: '1,500' is ambiguous"),
        ('key,op_count\na,"1,500"\n', "line 2: op_count: '1,500' is ambiguous"),
        ("time,key\n2025-03-04 12:00:00 EST,a\n", "line 2: time: .* is not a time such as"),
        ('key,note\na,"5 inch\nb,ok\nc,"7 inch\n', "line 2: a quote is not closed"),
        ('key,note\na,ok\nb,"open', "line 3: a quote is not closed"),
        ('key,note\na,"open\n' + "b,ok\n" * 50_000, "line 2: a quote is not closed"),
        ('key,size,note\na,1,"x\ny"\nb,many,z\n', "line 4: size"),
        ("key,size\n" + "a,1\n" * 5000 + "b\n", "line 5002: 1 column where"),
    ],
    ids=lambda _: "",
)
def test_what_cannot_be_told_is_refused_with_its_line(read, text, message):
    with pytest.raises(SettingsError, match=message):
        read(text)


def test_quotes_that_may_have_swallowed_rows_are_pointed_out(read):
    assert "line 2: a quoted cell" in read('key,note\na,"5\nb,ok\nc,7"\n').warnings[0]


CELLS = st.sampled_from(
    ["0", "17", "2.5", "7.1", "0.0000005", "1.500", "1,125", "3,25", "1e3", "+4", "5ms", "", "x"]
)
DATES = st.sampled_from(
    ["2025-03-04", "2025-03-04T12:00:00Z", "2025-03-04 12:00:00.000000001", "7"]
)


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(CELLS, max_size=6) | st.lists(DATES, max_size=4), st.sampled_from("\t;"))
def test_the_size_of_a_batch_changes_nothing(read, monkeypatch, cells, delimiter):
    def outcome(batch_rows):
        monkeypatch.setattr(table, "BATCH_ROWS", batch_rows)
        try:
            text = "".join(f"{each}{delimiter}key\n" for each in ["time_ms", *cells])
            return list(read(text).values[Field.TIME])
        except SettingsError as error:
            return str(error)

    assert outcome(1) == outcome(2) == outcome(100)


@pytest.mark.parametrize(("most", "rows", "cut"), [(1, 1, True), (6, 2, True), (8, 2, False)])
def test_the_first_requests_are_counted_through_rows_that_stand_for_many(read, most, rows, cut):
    trace = read("key,op,op_count\na,GET,5\nb,SET,3\n", requests=most)
    assert (trace.rows, trace.requests, trace.is_cut) == (rows, most, cut)
    assert trace.writes == max(most - 5, 0)


def test_what_follows_the_requests_asked_for_cannot_stop_them(read):
    assert read("key,size\na,1\nb,2\nc", requests=2).is_cut
    assert read(bytes(10), format="int32", requests=1).is_cut


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_trace_past_the_limit_is_refused_before_most_of_it_is_read(read, monkeypatch, pack):
    monkeypatch.setattr(reader, "MAX_REQUESTS", 100_000)
    rows = b"key,size\n" + b"a,1\n" * 90_000
    assert read(pack(rows)).rows == 90_000
    # Reading on would come to the bad row before it came to the limit.
    too_long = pack(rows + b"a,bad\n" + b"a,1\n" * 12_000)
    with pytest.raises(SettingsError, match=r"more than 100,000 requests; .* --requests"):
        read(too_long)
    assert read(too_long, requests=70_000).rows == 70_000


def test_counts_are_within_the_limit_too(read):
    with pytest.raises(SettingsError, match="more than 50,000,000 requests"):
        read("key,op_count\na,999999999\n")
