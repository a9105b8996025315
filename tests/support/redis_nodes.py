"""Real Redis servers that replicate one another, or form a cluster."""

import contextlib
import signal
import tempfile
import uuid
from pathlib import Path

from redis import Redis
from redis.backoff import NoBackoff
from redis.crc import key_slot
from redis.retry import Retry

from tests.support.processes import free_port, redis_server, running, wait_until

PASSWORD = "secret"
QUICK_TIMEOUT_MS = 500
CALM_TIMEOUT_MS = 60_000
"""The node timeout between failures, so that a busy machine causes none."""


def new_key():
    return b"secret-" + uuid.uuid4().hex.encode()


class Node:
    """One server, which can be killed and started again. `raw` is a plain client of it."""

    def __init__(self, stack, *flags, certificate=None):
        self.port = free_port()
        self.name = f"127.0.0.1:{self.port}"
        self._stack = stack
        self._flags = [*flags, "--dir", stack.enter_context(tempfile.TemporaryDirectory())]
        self._flags += ["--requirepass", PASSWORD, "--masterauth", PASSWORD]
        self._flags += ["--repl-diskless-sync-delay", 0, "--repl-ping-replica-period", 1]
        options = {"password": PASSWORD, "protocol": 2, "retry": Retry(NoBackoff(), 1)}
        if certificate:
            cert, key = certificate
            self._flags += ["--port", 0, "--tls-port", self.port, "--tls-cluster", "yes"]
            self._flags += ["--tls-cert-file", cert, "--tls-key-file", key]
            self._flags += ["--tls-ca-cert-file", cert, "--tls-auth-clients", "no"]
            options |= {"ssl": True, "ssl_ca_certs": cert}
        self.start()
        self.raw = stack.enter_context(Redis("127.0.0.1", self.port, **options))

    def start(self):
        self._process = self._stack.enter_context(
            redis_server(*self._flags, port=self.port)
        ).process

    def cluster(self, *arguments):
        return self.raw.execute_command("CLUSTER", *arguments)

    def calls(self, command):
        return self.raw.info("commandstats").get(f"cmdstat_{command}", {}).get("calls", 0)

    def is_linked(self):
        return self.raw.info("replication").get("master_link_status") == "up"

    @contextlib.contextmanager
    def killed(self):
        self._process.kill()
        self._process.wait()
        try:
            yield
        finally:
            self.start()

    @contextlib.contextmanager
    def frozen(self):
        self._process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._process.send_signal(signal.SIGCONT)


class Replicated:
    """A primary and two replicas."""

    def __init__(self, stack):
        self.primary = Node(stack)
        self.replicas = [Node(stack, "--replicaof", "127.0.0.1", self.primary.port) for _ in "ab"]
        names = ",".join(replica.name for replica in self.replicas)
        self.url = f"redis://:{PASSWORD}@{self.primary.name}?read_replicas={names}"
        self.settle()

    def settle(self):
        wait_until(lambda: all(replica.is_linked() for replica in self.replicas))


class Cluster:
    """Three primaries, with a replica each unless told otherwise."""

    def __init__(self, stack, size=6, certificate=None):
        flags = ["--cluster-enabled", "yes", "--cluster-allow-replica-migration", "no"]
        flags += ["--cluster-replica-validity-factor", 0]
        self.nodes = []
        for _ in range(size):
            bus_port = free_port()
            node = Node(stack, *flags, "--cluster-port", bus_port, certificate=certificate)
            node.cluster("SET-CONFIG-EPOCH", len(self.nodes) + 1)
            self.nodes.append(node)
            self.nodes[0].cluster("MEET", "127.0.0.1", node.port, bus_port)
        scheme = "rediss" if certificate else "redis"
        self.url = f"{scheme}+cluster://:{PASSWORD}@{','.join(node.name for node in self.nodes)}"
        with self.failing_quickly():  # That also makes gossip quick.
            for index, node in enumerate(self.nodes[:3]):
                node.cluster("ADDSLOTSRANGE", index * 16384 // 3, (index + 1) * 16384 // 3 - 1)
            for primary, replica in zip(self.nodes, self.nodes[3:], strict=False):
                wait_until(lambda replica=replica: len(replica.cluster("SLOTS")) == 3)
                replica.cluster("REPLICATE", primary.cluster("MYID"))

    @contextlib.contextmanager
    def failing_quickly(self):
        self._set_node_timeout(QUICK_TIMEOUT_MS)
        try:
            yield
        finally:
            self._set_node_timeout(QUICK_TIMEOUT_MS)  # A node may have restarted.
            self._settle()
            self._set_node_timeout(CALM_TIMEOUT_MS)
            self._settle()

    @contextlib.contextmanager
    def failing_over(self, key, how):
        """Have the key's primary "killed" or "frozen", and give its heir."""
        primary, replica = self.holders(key)
        primary.raw.set(b"{%b}mark" % key, mark := uuid.uuid4().bytes)
        replica.raw.execute_command("READONLY")
        wait_until(lambda: replica.raw.get(b"{%b}mark" % key) == mark)  # And so all before it.
        with self.failing_quickly(), getattr(primary, how)():
            yield replica

    def holders(self, key):
        """The key's primary, and then its replica."""
        slot, by_port = key_slot(key), {node.port: node for node in self.nodes}
        [ports] = [ports for a, b, ports in self._view(self.nodes[0]) if a <= slot <= b]
        return [by_port[port] for port in ports]

    def primaries(self):
        return [node for node in self.nodes if node.raw.role()[0] == b"master"]

    def key_on(self, primary):
        return next(key for key in iter(new_key, None) if self.holders(key)[0] is primary)

    @contextlib.contextmanager
    def moving(self, key):
        """Hold the key's slot half moved. Gives its new primary, and a way to move keys there."""
        slot, source = key_slot(key), self.holders(key)[0]
        target, other = (node for node in self.primaries() if node is not source)

        def migrate(*keys):
            source.raw.migrate("127.0.0.1", target.port, keys, 0, 20_000, auth=PASSWORD)

        target.cluster("SETSLOT", slot, "IMPORTING", source.cluster("MYID"))
        source.cluster("SETSLOT", slot, "MIGRATING", target.cluster("MYID"))
        try:
            yield target, migrate
        finally:
            while keys := source.cluster("GETKEYSINSLOT", slot, 100):
                migrate(*keys)
            for node in (target, source, other):
                node.cluster("SETSLOT", slot, "NODE", target.cluster("MYID"))
            self._settle()

    def _set_node_timeout(self, timeout_ms):
        for node in self.nodes:
            node.raw.config_set("cluster-node-timeout", timeout_ms)

    def _view(self, node):
        ranges = node.cluster("SLOTS")
        return sorted((a, b, [holder[1] for holder in holders]) for a, b, *holders in ranges)

    def _settle(self):
        try:
            wait_until(self._is_settled, timeout=30)
        except AssertionError as error:
            for node in self.nodes:
                error.add_note(f"{node.name} {node.raw.role()}\n{node.cluster('NODES').decode()}")
            raise

    def _is_settled(self):
        view = self._view(self.nodes[0])
        replicas = {port for *_, ports in view for port in ports[1:]}
        return len(replicas) == len(self.nodes) - 3 and all(
            self._view(node) == view
            and b"cluster_state:ok" in node.cluster("INFO")
            and b"fail" not in node.cluster("NODES")
            and node.is_linked() == (node.port in replicas)
            for node in self.nodes
        )


class Sentinel:
    """It watches `primary` as "shop", and has a password of its own."""

    def __init__(self, stack, primary, quorum=1):
        self.port = free_port()
        self.name = f"127.0.0.1:{self.port}"
        config = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "sentinel.conf"
        config.write_text(
            f"bind 127.0.0.1\nport {self.port}\ndir {config.parent}\n"
            f"requirepass other-{PASSWORD}\n"
            f"sentinel monitor shop 127.0.0.1 {primary.port} {quorum}\n"
            f"sentinel auth-pass shop {PASSWORD}\n"
            f"sentinel down-after-milliseconds shop {CALM_TIMEOUT_MS}\n"
            "sentinel failover-timeout shop 3000\n"
        )
        command = ["redis-server", config, "--sentinel"]
        self.process = stack.enter_context(running(command, self.port)).process
        raw = Redis("127.0.0.1", self.port, password=f"other-{PASSWORD}", protocol=2)
        self.raw = stack.enter_context(raw)

    def ask(self, *arguments):
        return self.raw.execute_command("SENTINEL", *arguments)

    def knows_replicas(self):
        return any(b"ok" in replica for replica in self.ask("REPLICAS", "shop"))


def sentinel_url(*sentinels, path="shop/1"):
    hosts = ",".join(each.name for each in sentinels)
    return f"redis+sentinel://:{PASSWORD}@{hosts}/{path}?sentinel_password=other-{PASSWORD}"


class Monitored:
    """A primary, its replicas, and the Sentinels that watch them."""

    def __init__(self, stack, replicas, sentinels):
        self.primary = Node(stack)
        follow = "--replicaof", "127.0.0.1", self.primary.port
        self.replicas = [Node(stack, *follow) for _ in range(replicas)]
        wait_until(lambda: all(replica.is_linked() for replica in self.replicas))
        quorum = sentinels // 2 + 1
        self.sentinels = [Sentinel(stack, self.primary, quorum) for _ in range(sentinels)]
        self.url = sentinel_url(*self.sentinels)
        if replicas:
            wait_until(lambda: all(each.knows_replicas() for each in self.sentinels))
