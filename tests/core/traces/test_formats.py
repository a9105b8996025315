import struct

import pytest

from microfuge import SettingsError
from microfuge.core.traces import Field
from tests.core.traces.samples import SAMPLES
from tests.core.traces.support import keys, seconds

WAYS_TO_SAVE = [
    lambda text: text,
    lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    lambda text: "# from the web tier\n\n" + text.replace("\n", "\n\n").rstrip(),
]


@pytest.mark.parametrize("name", SAMPLES)
def test_each_format_gives_its_requests_with_no_warning(read, name):
    sample = SAMPLES[name]
    for save in WAYS_TO_SAVE:
        trace = read(save(sample.text), name, format=sample.format)
        assert (keys(trace), seconds(trace)) == (sample.keys.split(), [0, 1, 2])
        assert list(trace.values[Field.SIZE]) == [512, 4096, 512]
        assert (trace.writes, trace.warnings) == (sample.writes, [])


@pytest.mark.parametrize("name", SAMPLES)
def test_files_may_be_joined_and_their_format_named(read, name):
    format = read(SAMPLES[name].text, format=SAMPLES[name].format).format
    joined = SAMPLES[name].text.encode("utf-8-sig") * 2
    assert keys(read(joined, format=format)) == SAMPLES[name].keys.split() * 2


@pytest.mark.parametrize("name", ["twitter.csv", "alibaba.csv", "headless-meta-kv.csv"])
def test_a_format_that_rows_only_suggest_is_offered_and_not_assumed(read, name):
    with pytest.raises(SettingsError, match=f"looks like --format {SAMPLES[name].format}"):
        read(SAMPLES[name].text)


def test_service_times_are_in_their_formats_units(read):
    for name, second in ("msr.csv", 250_000), ("systor.csv", 2_000_000), ("wikimedia.tsv", 25e7):
        assert read(SAMPLES[name].text).values[Field.SERVICE][1] == second


@pytest.mark.parametrize("path", ["/a b", '/\\"a\\"', "/[1]"])
@pytest.mark.parametrize("version", ["", " HTTP/1.1"])
def test_a_logged_path_is_taken_whole(read, path, version):
    line = f'[::1]:80 - - [04/Mar/2025:12:00:00 +0000] "GET {path}{version}" 200 - "-" "a"\n'
    assert keys(read(line)) == [path]


def test_a_twitter_key_may_hold_commas(read):
    assert keys(read("0,a,b,3,1,1,get,0\n1,c,1,1,1,get,0\n", format="twitter")) == ["a,b", "c"]


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("systor.csv", "1456135203.0,,,4,0,512"),
        ("common.log", '::1 - - [04/Mar/2025:12:00:03 +0000] "\\x16\\x03\\x01" 400 -'),
        ("common.log", '::1 - - [04/Mar/2025:12:00:03 +0000] "CONNECT a:443 HTTP/1.1" 405 0'),
        ("nginx.jsonl", '{"time_local":"04/Mar/2025:12:00:03 +0000","request":""}'),
    ],
)
def test_a_row_that_is_no_request_is_left_out_and_counted(read, name, row):
    trace = read(f"{SAMPLES[name].text}{row}\n")
    assert trace.requests == 3 and "1 row with no known operation left out" in trace.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SAMPLES["common.log"].text + "2025/03/04 [error] 7#7: oops\n", "line 4: expected a log"),
        (SAMPLES["nginx.jsonl"].text + '{"time_local":', "line 4: expected one whole JSON"),
        ('[\n{"key":"a"}\n]\n', "line 1: expected one whole JSON"),
        ('{"key":"a"}{"key":"b"}\n', "line 1: expected one whole JSON"),
    ],
    ids=lambda _: "",
)
def test_a_line_that_is_not_of_its_log_is_refused(read, text, message):
    with pytest.raises(SettingsError, match=message):
        read(text)


def test_a_json_field_that_comes_late_is_not_dropped_in_silence(read):
    assert "op is ignored" in read('{"key":"a"}\n' * 3000 + '{"key":"a","op":"set"}').warnings[0]


@pytest.mark.parametrize("wide", [[1, 2, 3], [n % 7 * 0x9E3779B97F4A7C1 + 99 for n in range(50)]])
def test_keys_of_64_bits_have_formats_and_are_noticed_without(read, wide):
    for format, order in ("int64", ">"), ("int64le", "<"):
        data = struct.pack(f"{order}{len(wide)}q", *wide)
        assert keys(read(data, "t.trace", format=format)) == list(map(str, wide))
        assert "--format int64" in read(data, "t.trace").warnings[0]
    assert not read(struct.pack(">6i", 1, 2, 3, 1, 2, 3), "t.trace").warnings
