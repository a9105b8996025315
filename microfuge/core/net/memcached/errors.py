"""How an async call fails on the way. After any error but `Unconfirmed`, nothing was changed."""

from aiomcache import ClientException


class Unconfirmed(Exception):
    """The request was sent and not answered, so it may have been applied."""


class ConnectionLost(Unconfirmed, ClientException, ConnectionError):
    pass


class NoReply(Unconfirmed, TimeoutError):
    pass


class LoginFailed(ClientException):
    pass


class TooManyCalls(ClientException):
    pass


class ServerFull(ClientException, ConnectionError):
    """The server turned the connection away without reading from it."""
