import pytest

from microfuge.dataserver.cluster.policy.demand import PERIOD_SECONDS, NodeLoad, Use
from microfuge.dataserver.cluster.policy.planner import TIDY_SECONDS, Planner
from microfuge.dataserver.policy.provision import TenantQuota

CAPACITY = 1000
FLOOR = 500


class Cluster:
    """Each request costs one VOP, and a copy takes no time."""

    def __init__(self, layout, **tenants):
        self.layout = [tuple(nodes) for nodes in layout]
        self.nodes = sorted({*"".join(layout)})
        self.silent = set()
        self.replicas = len(layout[0])
        self.tenants = tenants
        self.planner = Planner()

    def run(self, seconds, reads=None, writes=None, queued=None):
        for _ in range(round(seconds / PERIOD_SECONDS)):
            loads = {
                node: NodeLoad.of(
                    CAPACITY,
                    self.at(node, reads),
                    self.at(node, writes),
                    (queued or {}).get(node, {}),
                )
                for node in self.nodes
                if node not in self.silent
            }
            terms = self.planner.divide(self.tenants, loads, self.layout, PERIOD_SECONDS)
            self.layout = self.planner.place(self.layout, self.nodes, self.replicas)
        return {
            node: dict(zip(self.tenants, map(TenantQuota, *each.quotas.tolist()), strict=True))
            for node, each in terms.items()
        }

    def at(self, node, rates):
        own = {p for p, nodes in enumerate(self.layout) if nodes[0] == node}
        mine = {t: {p: r for p, r in each.items() if p in own} for t, each in (rates or {}).items()}
        return {name: Use(mine.get(name, {}), 1, 1, 1 / FLOOR) for name in self.tenants}


def test_an_idle_cluster_has_the_global_weights_on_every_node():
    terms = Cluster("ab", s=TenantQuota(3), t=TenantQuota(1)).run(10)
    assert terms["a"] == terms["b"] == {"s": (3, 0, 0), "t": (1, 0, 0)}


def test_weights_go_where_the_demand_is_and_no_data_moves():
    cluster = Cluster("ab", s=TenantQuota(), t=TenantQuota())
    cluster.run(2)
    terms = cluster.run(100, {"s": {0: 800, 1: 200}, "t": {0: 200, 1: 800}})
    assert [terms[node]["s"].weight for node in "ab"] == pytest.approx([1.6, 0.4], abs=0.01)
    assert cluster.layout == [("a",), ("b",)]


def test_what_is_known_of_a_tenant_stays_its_own_when_others_come_and_go():
    cluster = Cluster("ab", gone=TenantQuota(), s=TenantQuota(1, 100))
    cluster.run(20, {"gone": {1: 90}, "s": {0: 90}})
    cluster.tenants = {"s": TenantQuota(1, 100), "new": TenantQuota(1, 100)}
    terms = cluster.run(2)
    assert terms["a"]["s"].reserved_gets > 95
    assert terms["a"]["new"].reserved_gets == pytest.approx(50)


def test_a_tenant_that_only_a_node_knows_changes_no_shares():
    tenants, stranger = {"s": TenantQuota(), "t": TenantQuota()}, Use({0: 900}, 1, 1, 1)
    loads = {
        "a": NodeLoad.of(CAPACITY, {"stranger": stranger}, {}, {"stranger": 500}),
        "b": NodeLoad.of(CAPACITY, {}, {}, {}),
    }
    terms = Planner().divide(tenants, loads, ["a", "b"], PERIOD_SECONDS)
    assert terms["a"].quotas[0].tolist() == terms["b"].quotas[0].tolist() == [1, 1]


def test_a_queue_draws_share():
    cluster, even = Cluster("ab", s=TenantQuota(), t=TenantQuota()), {0: 500, 1: 500}
    terms = cluster.run(4, {"s": even, "t": even}, queued={"a": {"s": 400}})
    assert terms["a"]["s"].weight > 1.01


def test_a_burst_moves_nothing_and_a_lasting_overload_does():
    cluster, skewed = Cluster("aabb", s=TenantQuota()), {"s": {0: 1000, 1: 200, 2: 400, 3: 400}}
    before = cluster.layout
    for _ in range(5):
        cluster.run(6, skewed)
        cluster.run(2, {"s": dict.fromkeys(range(4), 500)})
    assert cluster.layout == before
    cluster.run(20, skewed)
    assert cluster.layout == [("a",), ("b",), ("b",), ("b",)]


def test_skew_moves_nothing_while_the_nodes_have_room():
    cluster = Cluster("aabb", s=TenantQuota())
    cluster.run(200, {"s": {0: 200, 1: 200}})
    assert cluster.layout == [("a",), ("a",), ("b",), ("b",)]


def test_skew_that_replica_selection_can_even_out_moves_nothing():
    cluster = Cluster(["ab", "bc", "ca"], s=TenantQuota())
    before = cluster.layout
    cluster.run(200, {"s": {0: 1800, 1: 600, 2: 600}})
    assert cluster.layout == before


def test_nothing_moves_to_a_node_that_does_not_report():
    cluster = Cluster("aabc", s=TenantQuota())
    cluster.silent = {"c"}
    assert "c" not in cluster.run(100, {"s": {0: 1000, 1: 1000}})
    assert cluster.layout == [("a",), ("a",), ("b",), ("c",)]


def test_a_hot_partition_gains_replicas_and_loses_them_well_after_it_cools():
    cluster = Cluster("abc", s=TenantQuota())
    cluster.run(10, {"s": {0: 3000}})
    assert sorted(cluster.layout[0]) == ["a", "b", "c"]
    cluster.run(TIDY_SECONDS)
    assert len(cluster.layout[0]) == 3
    cluster.run(2 * TIDY_SECONDS)
    assert cluster.layout[0] == ("a",)


def test_reservations_follow_demand_and_every_replica_reserves_the_puts():
    cluster = Cluster(["ab", "cd"], s=TenantQuota(1, 100, 10))
    terms = cluster.run(2)
    assert terms["a"]["s"][1:] == pytest.approx((25, 5))
    terms = cluster.run(10, {"s": {0: 90, 1: 10}}, {"s": {1: 50}})
    assert sum(each["s"].reserved_gets for each in terms.values()) == pytest.approx(100)
    assert terms["a"]["s"][1:] == pytest.approx((45, 0.1), abs=0.5)
    assert terms["d"]["s"][1:] == pytest.approx((5, 9.9), abs=0.5)


def test_an_overbooked_node_leads_to_a_move():
    cluster, reads = Cluster("aabb", s=TenantQuota(1, 700)), {"s": {0: 50, 1: 50}}
    assert cluster.run(2, reads)["a"]["s"].reserved_gets > FLOOR
    terms = cluster.run(10, reads)
    assert max(each["s"].reserved_gets for each in terms.values()) < FLOOR
