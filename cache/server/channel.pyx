"""A client's socket, with or without TLS. It can still be read when its transport has given up."""

from asyncio import get_running_loop

cimport cython
from cpython.bytes cimport PyBytes_FromStringAndSize

from microfuge.cache.server.tls import TlsSession
from microfuge.core.net.listening import HANDSHAKE_SECONDS

cdef extern from "sys/socket.h":
    int MSG_DONTWAIT, MSG_NOSIGNAL, MSG_PEEK
    Py_ssize_t recv(int, void*, size_t, int) noexcept
    Py_ssize_t c_send "send"(int, const void*, size_t, int) noexcept

cdef enum:
    CHUNK_BYTES = 64 * 1024
    # More than Linux buffers at both ends of a connection, so only a live sender can reach it.
    MAX_REST_BYTES = 16 * 1024 * 1024

cdef char chunk[CHUNK_BYTES]


@cython.final
cdef class Channel:
    def __init__(self, transport, tls_context):
        self.transport = transport
        self.socket = transport.get_extra_info("socket").fileno()
        if tls_context is not None:
            self.tls = TlsSession(tls_context)
            self.handshake_timer = get_running_loop().call_later(HANDSHAKE_SECONDS, transport.abort)

    cdef bytes decode(self, bytes data):
        """Return what the client said in bytes that came from the socket."""
        if self.tls is None:
            return data
        data = self.tls.decrypt(data)
        self._send_records()
        if self.handshake_timer is not None and self.tls.established:
            self.handshake_timer.cancel()
            self.handshake_timer = None
        return data

    cdef bint is_ready(self) except -1:
        return self.tls is None or self.tls.established

    cdef bint has_ended(self) except -1:
        """Say whether TLS has ended, which the transport cannot know."""
        return self.tls is not None and self.tls.ended

    cdef bint is_silent(self) except -1:
        """Say whether everything that has arrived has been decoded."""
        if self.tls is not None and self.tls.mid_record:
            return False
        return recv(self.socket, chunk, 1, MSG_PEEK | MSG_DONTWAIT) <= 0

    cdef bytes take_rest(self):
        """Return what has arrived and was never read. The kernel keeps it even after a reset."""
        cdef list pieces = []
        cdef Py_ssize_t length, total = 0
        while total < MAX_REST_BYTES:
            length = recv(self.socket, chunk, CHUNK_BYTES, MSG_DONTWAIT)
            if length <= 0:
                break
            pieces.append(PyBytes_FromStringAndSize(chunk, length))
            total += length
        data = b"".join(pieces)
        return data if self.tls is None else self.tls.decrypt(data)

    cdef int send(self, const char* data, size_t length) except -1:
        if self.tls is None:
            return self._send_raw(data, length)
        self.tls.encrypt(data[:length])
        return self._send_records()

    cdef int close(self) except -1:
        if self.tls is not None and not self.transport.is_closing():
            self.tls.close()
            self._send_records()
        self.transport.close()
        return 0

    cdef void release(self) noexcept:
        """The socket is about to close, and its number may soon be another's."""
        self.socket = -1
        if self.handshake_timer is not None:
            self.handshake_timer.cancel()

    cdef int _send_raw(self, const char* data, size_t length) except -1:
        """Go straight to the socket while the transport holds nothing that must go first."""
        cdef Py_ssize_t sent = 0
        if self.buffered:
            self.buffered = self.transport.get_write_buffer_size() > 0
        if not self.buffered:
            sent = max(c_send(self.socket, data, length, MSG_NOSIGNAL), 0)
        if <size_t>sent < length:  # the transport also meets any error again, and handles it
            self.buffered = True
            self.transport.write(data[sent:length])
        return 0

    cdef int _send_records(self) except -1:
        cdef bytes records = self.tls.outgoing.read()
        return self._send_raw(records, len(records)) if records else 0
