"""All that a connection can do before it has shown a token.

In the text protocol, as in memcached, a `set` carries `USER TOKEN`. The binary protocol has SASL,
with the one mechanism PLAIN (RFC 4616).
"""

cimport cython
from libc.string cimport memset

from microfuge.cache.protocol.request cimport Op, Status
from microfuge.cache.protocol.tokens cimport is_word

cdef enum:
    MAX_FAILURES = 8


@cython.final
cdef class Login:
    def __init__(self, listener):
        self.listener = listener

    cdef Service attempt(self, object connection, Request* request, Result* result):
        """Fill `result`, and return the tenant's service if the request logged in."""
        memset(result, 0, sizeof(Result))
        if request.op == Op.LIST_MECHANISMS:
            result.entry.value, result.entry.value_bytes = "PLAIN", 5
            return None
        if request.op != (Op.LOG_IN if request.binary else Op.SET) or request.meta:
            result.status = Status.UNAUTHENTICATED
            request.fatal |= request.binary  # as in memcached
            return None

        credentials = request.value.data[:request.value.length]
        if request.binary:
            credentials = from_plain(credentials) if is_word(request.key, "PLAIN") else b""
        service = self.listener.log_in(connection, credentials)
        if service is None:
            result.status = Status.LOGIN_FAILED
            self.failures += 1
            request.fatal = self.failures == MAX_FAILURES
        return service


cdef bytes from_plain(bytes message):
    """Make `USER TOKEN` of an identity to act as, which is ignored, a user and a password."""
    fields = message.split(b"\0")
    return b" ".join(fields[1:]) if len(fields) == 3 and b" " not in fields[1] else b""
