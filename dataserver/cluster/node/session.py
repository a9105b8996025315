"""A connection to a node. It is a client's, unless it opens as another node's."""

from microfuge.core.errors import StoreError
from microfuge.core.net.frames import Message, ProtocolError
from microfuge.dataserver.cluster.node.replicas import Replicas
from microfuge.dataserver.cluster.node.requests import Requests
from microfuge.dataserver.cluster.replication import handshake
from microfuge.dataserver.cluster.replication.follower import Follower
from microfuge.dataserver.server.calls import Call, Get, Write
from microfuge.dataserver.server.session import DataServerSession, SessionHost


class ClusterSession(DataServerSession):
    def __init__(self, host: SessionHost, replicas: Replicas, requests: Requests) -> None:
        super().__init__(host)
        self._replicas = replicas
        self._requests = requests
        self._follower: Follower | None = None

    def data_received(self, data: bytes) -> None:
        if self._follower:
            self._follower.data_received(data)
        else:
            super().data_received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._follower:
            self._follower.connection_lost(exc)
        super().connection_lost(exc)

    def tick(self) -> None:
        if self._follower and self._follower.trusted:
            self._follower.tick()
        else:
            super().tick()

    def _greet(self, message: Message) -> None:
        match message:
            case ["peer", handshake.VERSION, str(caller), bytes(nonce)]:
                self._follower = Follower(self._replicas, caller, nonce)
                self._follower.connection_made(self.transport)
            case ["peer", int(version), *_] if version != handshake.VERSION:
                raise ProtocolError(f"it speaks version {handshake.VERSION}, not {version}")
            case _:
                super()._greet(message)

    def _carry_out(self, message: Message, size_bytes: int, now: float) -> None:
        match message:
            case ["partition", int(number), int(partition), bytes(start)]:
                try:
                    self._requests.page(self.tenant, partition, start, self, number)
                except StoreError as error:
                    self.answer(number, error)
            case _:
                super()._carry_out(message, size_bytes, now)

    def _submit(self, message: Message, call: Call, now: float) -> None:
        if isinstance(call, Write):
            self._requests.write(self.tenant, message[2], call)
        elif isinstance(call, Get):
            self._requests.read(self.tenant, message[2], call, now)
        else:
            raise StoreError("this is a node of a cluster: use a dataserver+etcd:// URL")
