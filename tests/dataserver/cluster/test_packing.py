import zlib
from base64 import b64decode, b64encode

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from microfuge.core.errors import StoreError
from microfuge.dataserver.cluster import packing, state
from microfuge.dataserver.cluster.controller.sharing import Sharing
from microfuge.dataserver.cluster.etcd.client import Entry
from microfuge.dataserver.cluster.policy.demand import NodeLoad, Use
from microfuge.dataserver.cluster.policy.planner import Planner
from microfuge.dataserver.cluster.state import ClusterMap, NodeInfo, Partition, Report, Shares
from microfuge.dataserver.policy.provision import TenantQuota

# As they were first written. Later releases must read them.
LOAD = (
    "eF6bN2lh4sKkIwIMEOAApRlgIh/sESJ/Vn685JsUgBBhYQJKHmFhZvjPDFP/Aypr4gA3E2qAEoYIB5JItcg694dV"
    "LfZHWBgYGBmOAA0+wgHRKANXJQB3HQAtDRuA"
)
QUOTAS = "eF6bMmlh4sKkIwIMYMDiAKEf2MNEIqEiDAwwEYgKBgYZBwBXgQgA"

NAMES, FIGURES = st.text("abé", max_size=3), st.floats(0, 1e9)
RATES = st.dictionaries(st.integers(0, 1023), FIGURES, max_size=3)
USES = st.dictionaries(NAMES, st.builds(Use, RATES, FIGURES, FIGURES, FIGURES), max_size=3)
MANY = [f"t{number}" for number in range(state.PACKED_TENANTS)]


def as_lists(load):
    return [load.capacity, *map(list, (load.tenants, *load.reads, *load.writes, load.queued))]


def changed(text, place, part):
    parts = msgpack.unpackb(zlib.decompress(b64decode(text)))
    parts[place] = part
    return b64encode(zlib.compress(msgpack.packb(parts))).decode()


def test_the_first_form_is_read():
    reads, writes = {"a": Use({3: 1.5, 1023: 20}, 2, 1, 0.001)}, {"b": Use({0: 7}, 9, 3, 0.01)}
    load = packing.unpack_load(LOAD, 1)
    assert as_lists(load) == as_lists(NodeLoad.of(1, reads, writes, {"a": 4}))
    assert (load.reads.unit_rates(), load.writes.unit_rates()) == ([21.5, 0], [0, 21])
    assert packing.unpack_quotas(QUOTAS) == {"a": (2.5, 100, 0), "b": (0.5, 0, 7)}


@settings(max_examples=25)
@given(st.builds(NodeLoad.of, st.just(9), USES, USES, st.dictionaries(NAMES, FIGURES, max_size=3)))
def test_packing_loses_nothing(load):
    assert as_lists(packing.unpack_load(packing.pack_load(load), 9)) == as_lists(load)


@pytest.mark.parametrize("part", [b"", b"odd", [1, 2, 3], [[], []], None, "ab"])
def test_a_column_of_the_wrong_shape_is_refused(part):
    for place in range(14):
        with pytest.raises(StoreError, match="Report in etcd is malformed"):
            packing.unpack_load(changed(LOAD, place, part), 1)
    for place in range(4):
        with pytest.raises(StoreError, match="Shares in etcd is malformed"):
            packing.unpack_quotas(changed(QUOTAS, place, part))


@pytest.mark.parametrize("text", ["", "é", "AAAA", QUOTAS[:24], LOAD])
def test_what_is_not_packed_shares_is_refused(text):
    with pytest.raises(StoreError, match="malformed"):
        packing.unpack_quotas(text)


def test_a_report_is_packed_only_if_it_is_large_and_the_controller_reads_that():
    reads = dict.fromkeys(MANY, Use({0: 5}, 1, 1, 1))
    large = Report(capacity=1, reads=reads, writes={}, queued={})
    small = large.model_copy(update={"reads": {"t0": reads["t0"]}})
    assert (large.for_reader(1), small.for_reader(state.PROTOCOL)) == (large, small)
    packed = large.for_reader(state.PROTOCOL).encode()
    assert len(packed) < len(large.encode()) / 4
    assert as_lists(Report.decode(packed).load()) == as_lists(large.load())


def test_a_node_of_an_earlier_release_gets_the_same_shares_unpacked():
    current = ClusterMap(
        cluster="c",
        serial=1,
        replicas=2,
        nodes=dict.fromkeys(("old", "new"), NodeInfo("", True)),
        partitions=(Partition(1, ("old", "new")),),
        protocols={"new": state.PROTOCOL},
    )
    idle = Entry(Report(capacity=1, reads={}, writes={}, queued={}).encode(), 1, 1)
    entries = {state.REPORTS + node: idle for node in current.nodes}
    entries[state.MAP] = Entry(current.encode(), 1, 1)
    sharing = Sharing(Planner(), dict.fromkeys(MANY, TenantQuota(1 / 3, 2e-5 / 3, 123456)))
    old, new = map(Shares.decode, sharing.round(entries, 2).values())
    assert old.tenants == new.quotas() == dict.fromkeys(MANY, (0.3333, 3.333e-6, 123456))
    assert not new.tenants
