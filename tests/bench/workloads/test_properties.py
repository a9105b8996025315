import contextlib
import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from microfuge import SettingsError
from microfuge.bench.load.plan import read_properties, read_tenants, unused_warnings
from microfuge.bench.workloads import Workload, run_operations
from microfuge.bench.workloads.properties import Properties
from microfuge.bench.workloads.workload import _FIELDS
from tests.support.public_data import public_data


def parse(text):
    properties = Properties()
    properties.add_text(text, "mine")
    return properties


@pytest.mark.parametrize("name", "abcdef")
def test_a_built_in_workload_is_the_same_as_ycsbs_file(name):
    theirs = read_properties([str(public_data(f"ycsb/workload{name}"))], [])
    assert Workload.from_properties(theirs) == Workload.from_properties(read_properties([name], []))
    assert not list(unused_warnings(theirs))


@pytest.mark.parametrize(
    "text",
    [
        "recordcount=42",
        "  recordcount : 42  ",
        "recordcount 42",
        "! note\n# note \\\nrecordcount=7\n\nrecordcount=42",
        "record\\\n   count=4\\\n2",
        "recordcount=\\u00342",
    ],
)
def test_javas_syntax_is_read(text):
    assert Workload.from_properties(parse(text)).records == 42


def test_an_override_beats_a_file_saved_on_windows(tmp_path):
    (tmp_path / "w").write_text("recordcount=5\r\nfieldcount=2\r\n", encoding="utf-16")
    workload = Workload.from_properties(read_properties([str(tmp_path / "w")], ["recordcount=9"]))
    assert (workload.records, workload.value_bytes) == (9, 200)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("recordcount=1,000", "not a whole number"),
        ("readproportion=nan", "not a number"),
        ("requestdistribution=pareto", "not one of"),
        ("keyprefix=", "1 to 100"),
        ("deadlines=10-30ms", "needs a unit"),
        ("deadlines=10ms-50ms,20ms-1s", "overlap"),
        ("minscanlength=5000", "above maxscanlength"),
        ("insertstart=1000", "below recordcount"),
        ("oops", "not NAME=VALUE"),
    ],
)
def test_a_bad_property_names_its_file_and_line(line, cause):
    with pytest.raises(SettingsError, match=f"^mine, line 2: .*{cause}"):
        Workload.from_properties(parse(f"# first\n{line}"))


def test_a_misspelt_property_gets_a_hint():
    properties = parse("recordcuont=5")
    Workload.from_properties(properties)
    [warning] = unused_warnings(properties)
    assert warning.endswith("did you mean recordcount?")


def test_each_tenant_has_its_own_address_keys_and_overrides():
    text = "recordcount=7\ntenant.a.share=3\ntenant.b.address=b:1\ntenant.b.recordcount=9"
    tenants = read_tenants(parse(text), "all:1")
    assert [
        (t.address, t.share, t.workload.records, t.workload.prefix) for t in tenants.values()
    ] == [
        ("all:1", 3, 7, b"mfbench:a:"),
        ("b:1", 1, 9, b"mfbench:b:"),
    ]


NAMES = st.sampled_from([name for name, _ in _FIELDS.values()] + ["insertproportion"])
VALUES = st.text("019.-:,ms\\u", max_size=4) | st.sampled_from(["zipfian", "latest", "hotspot"])


@given(st.lists(st.builds("{}={}".format, NAMES, VALUES) | st.text(max_size=9), max_size=3))
def test_any_text_gives_a_workload_that_runs_or_a_message(lines):
    with contextlib.suppress(SettingsError):
        workload = Workload.from_properties(parse("\n".join(lines)))
        assert len(list(itertools.islice(run_operations(workload), 5))) == 5
