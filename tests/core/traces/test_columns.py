import re
import shlex

import pytest

from microfuge import SettingsError
from microfuge.core.traces import Field
from tests.core.traces.support import keys, seconds

TWO_TIMES = "timestamp,path,time_ms\n" + "".join(
    f"2025-03-04T12:00:0{n},/a,{{}}\n" for n in range(3)
)


def advice(text):
    return [shlex.split(each)[0] for each in re.findall(r"--columns ('[^']*'|[^\s,;]+)", text)]


def test_one_line_says_what_was_understood(read):
    trace = read("op_time,key,op,op_count,size,note\n100,a,GET,5,10,x\n102,b,SET,1,10,y\n")
    assert trace.describe() == [
        "t.csv (meta-kv): 2 rows, 5 reads and 1 write, over 2s;"
        " used time_s=op_time, key, op, size, count=op_count; ignored note"
    ]


def test_a_files_own_words_cannot_forge_or_flood_that_line(read):
    names = ",".join(f"\x1b[2J{'x' * 100}{n}" for n in range(100))
    [line] = read(f"key,{names}\na\n").describe()
    assert line.isprintable() and line.endswith("and 88 more") and len(line) < 700


@pytest.mark.parametrize("name", ["op", "opcode", "kind", "Type", "IOType", "direction", ""])
def test_writes_are_found_under_any_name(read, name):
    rows = "0,a,W\n1,a,read\n2,b,Write\n"
    assert read(f"time_ms,key,{name}\n{rows}").writes == 2
    assert read(rows, columns=f"time_ms,key,{name}").writes == 2


def test_every_usual_operation_is_a_read_or_a_write(read):
    reads, writes = "gets gat HEAD GET_LEASE", "incr append touch SET_LEASE PATCH delete"
    for words, expected in (reads, 0), (writes, 6):
        assert read("key,op\n" + "".join(f"a,{x}\n" for x in words.split())).writes == expected


def test_a_duration_is_not_taken_for_the_arrival(read):
    trace = read(TWO_TIMES.format(35, 36, 34))
    assert seconds(trace) == [0, 1, 2] and "could be time_ms" in trace.warnings[0]
    with pytest.raises(SettingsError, match="both time_ms and timestamp") as caught:
        read(TWO_TIMES.format(34, 35, 36))
    chosen = [read(TWO_TIMES.format(34, 35, 36), columns=x) for x in advice(str(caught.value))]
    assert [(seconds(each)[-1], each.warnings) for each in chosen][1] == (2, [])
    assert seconds(chosen[0])[-1] == 0.002


def test_of_two_clocks_that_agree_the_better_named_is_used(read):
    assert seconds(read(TWO_TIMES.format(0, 1250, 2500))) == [0, 1.25, 2.5]


def test_a_lone_time_that_is_in_no_order_is_doubted(read):
    rows = "".join(f"a,{n * 37 % 101}\n" for n in range(100))
    assert "far from in order" in read(f"key,time_ms\n{rows}").warnings[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("key,count\na,5\n", "count is ignored, and looks like a count"),
        ("key,Num Requests\na,5\n", "looks like a count"),
        ("key,seen\na,2025-03-04 12:00:00\n", "looks like a time"),
        ("key,start_time\na,5\nb,6\n", "looks like a time"),
        ("key,x\na,1741089600\nb,1741089601\n", "looks like a time"),
        ("key,is_write\na,1\n", "looks like an operation"),
        ("key,type\na,png\n", "looks like an operation"),
        ("key,blob_len\na,1\n", "looks like a size"),
        ("id,url\n1,/a\n", "the key is taken from url, and could be id"),
        ("key,size,bytes\na,1,2\n", "could be bytes"),
        ("key,mode\na,w\n", "mode is taken for the op"),
        ("ts,key\n1741089600.5,a\n", "has no unit, and is read in s"),
    ],
)
def test_a_doubt_is_told_with_a_flag_that_settles_it(read, text, words):
    [warning] = read(text).warnings
    assert words in warning
    assert not read(text, columns=advice(warning)[-1]).warnings


def test_ordinary_other_columns_raise_no_doubt(read):
    text = "time_ms,key,size,status,response_time,key_size,ttl,service,client\n"
    assert not read(
        text + "0,a,1,200,9,1,60,cart,10.1.12.3\n5,b,1,200,3,1,60,cart,10.1.12.4\n"
    ).warnings


def test_columns_are_chosen_by_name_or_number_and_keys_may_be_joined(read):
    trace = read(
        "Report\nwhen,host,what,n\n1,h,/a,2\n", columns="time_s=when,key=host+what,count=4"
    )
    assert (keys(trace), trace.requests, trace.values[Field.TIME][0]) == (["h:/a"], 2, 10**9)


@pytest.mark.parametrize(
    ("columns", "message"),
    [("kee=key", "'kee' is not one of time, key"), ("op=verb", "'verb' is not one of key, size")],
)
def test_a_wrong_choice_lists_the_right_ones(read, columns, message):
    with pytest.raises(SettingsError, match=message):
        read("key,size\na,1\n", columns=columns)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("when\twhat\tlen\n0\ta\t10\n1\tb\t10\n", "time_s,key,size"),
        ("Monday's requests\nwhat;how\na;get\nb;set\n", "key,op"),
        ("Monday,,\na,1,x\nb,1,x\n", "uri,length,note"),
        ("what,len\na,\nb,10\n", "key,size"),
        ("x,y\na,1\nx,y\nb,1\n", "key,size"),
    ],
)
def test_given_names_replace_a_header_whatever_it_says(read, text, columns):
    assert keys(read(text, columns=columns)) == ["a", "b"]
