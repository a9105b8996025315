"""One pipelined connection to a memcached-protocol server."""

import asyncio
from collections import OrderedDict
from typing import cast

from microfuge.bench.load.targets.replies import Reply, ReplyParser
from microfuge.core.errors import StoreError


class PipelinedConnection(asyncio.Protocol):
    """A reply that ends with a request's `O` token is that request's; any other is the oldest's."""

    def __init__(self) -> None:
        self.lost = False
        # A request stays here after its caller gives up, so that its reply goes to nobody else.
        self.unanswered: OrderedDict[bytes, asyncio.Future[Reply]] = OrderedDict()
        self._loop = asyncio.get_running_loop()
        self._parser = ReplyParser()

    def send(self, request: bytes, opaque: bytes) -> "asyncio.Future[Reply]":
        reply = self.unanswered[opaque] = self._loop.create_future()
        self._transport.write(request)
        return reply

    def abort(self, cause: str = "the connection was lost") -> None:
        self.lost = True
        self._transport.abort()
        while self.unanswered:
            if not (reply := self.unanswered.popitem()[1]).done():
                reply.set_exception(StoreError(cause))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        self.abort()

    def data_received(self, data: bytes) -> None:
        try:
            for reply in self._parser.feed(data):
                self._deliver(reply)
        except ValueError as error:
            self.abort(f"the server sent {error}")

    def _deliver(self, reply: Reply) -> None:
        if len(reply.words) > 1 and reply.words[-1] in self.unanswered:
            waiter = self.unanswered.pop(reply.words.pop())
        elif self.unanswered:
            waiter = self.unanswered.popitem(last=False)[1]
        else:
            raise ValueError("a reply to no request")
        if not waiter.done():
            waiter.set_result(reply)
