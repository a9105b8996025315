"""The commands that go through a tenant's whole table: the two key listings, and `invalidate`.

Each takes one short step in a turn of the event loop. A listing's lines leave as they are made, and
it stands still while its client is not reading.
"""

cimport cython
from cpython.time cimport time
from libc.math cimport INFINITY, llround
from libc.stdint cimport uint64_t

from microfuge.cache.protocol.buffer cimport put, put_field, put_text
from microfuge.cache.protocol.request cimport Op
from microfuge.cache.storage.item cimport ABSENT, FETCHED, Item, item_bytes, item_expiry, item_key

from microfuge.cache.storage.scan import DropPrefix

cdef const char* HEX_DIGITS = "0123456789ABCDEF"


cdef inline bint is_unreserved(unsigned char byte) noexcept:
    """Say whether it stands for itself in a URI."""
    return c'a' <= byte | 0x20 <= c'z' or c'0' <= byte <= c'9' or byte in b"-._~"


cdef int put_key(Buffer* out, Item* item, bint as_uri) except -1:
    """A key that was sent in base64 may hold anything, so what would break the line is escaped."""
    cdef char text[3 * 255]
    cdef size_t length = 0
    cdef unsigned char byte
    for byte in (<unsigned char*>item_key(item))[:item.key_bytes]:
        if is_unreserved(byte) if as_uri else byte > c' ':
            text[length] = byte
            length += 1
        else:
            text[length] = c'%'
            text[length + 1], text[length + 2] = HEX_DIGITS[byte >> 4], HEX_DIGITS[byte & 15]
            length += 3
    return put(out, text, length)


@cython.final
cdef class Listing(Scan):
    """A line for each live item, in memcached's two formats."""

    cdef Buffer* out
    cdef bint is_metadump
    cdef uint64_t lines_left
    cdef double unix_offset

    cdef int visit(self, Item* item, double now) except -1:
        if self.lines_left == 0:
            self.finish()
        elif self.table.peek(item_key(item), item.key_bytes, now) and not item.marks & ABSENT:
            self.lines_left -= 1
            return self._metadump_line(item) if self.is_metadump else self._cachedump_line(item)
        return 0

    cdef int _metadump_line(self, Item* item) except -1:
        put_text(self.out, "key=")
        put_key(self.out, item, True)
        if item_expiry(item) == INFINITY:
            put_text(self.out, " exp=-1")
        else:
            put_field(self.out, " exp=", self._unix_time(item_expiry(item)))
        put_field(self.out, " la=", self._unix_time(item.used_at))
        put_field(self.out, " cas=", item.cas)
        put_text(self.out, " fetch=yes" if item.marks & FETCHED else " fetch=no")
        put_field(self.out, " cls=1 size=", item_bytes(item))
        return put_text(self.out, "\n")

    cdef int _cachedump_line(self, Item* item) except -1:
        cdef double expires_at = item_expiry(item)
        put_text(self.out, "ITEM ")
        put_key(self.out, item, False)
        put_field(self.out, " [", item.value_bytes)
        put_field(self.out, " b; ", 0 if expires_at == INFINITY else self._unix_time(expires_at))
        return put_text(self.out, " s]\r\n")

    cdef uint64_t _unix_time(self, double at) noexcept:
        return llround(at + self.unix_offset)


@cython.final
cdef class TableCommand:
    cdef bint step(self, Buffer* out, double now) except -1:
        """Append the next part of the reply, and say whether the command goes on."""
        if self.only_lists:
            (<Listing>self.scan).out = out
        if self.scan.step(now):
            return True
        put(out, self.last_line, len(self.last_line))
        return False


cdef TableCommand start_table_command(Service service, Request* request, double now):
    cdef TableCommand command = TableCommand()
    cdef Listing listing
    if request.op == Op.INVALIDATE:
        prefix = request.key.data[:request.key.length]
        command.scan = DropPrefix(service.table, prefix)
        command.last_line = b"" if request.quiet else b"OK\r\n"
        if service.backend is not None:
            service.backend.invalidated(prefix)
        return command
    command.scan = listing = Listing(service.table)
    command.last_line, command.only_lists = b"END\r\n", True
    listing.is_metadump = request.op == Op.METADUMP
    listing.lines_left = request.delta
    listing.unix_offset = time() - now
    return command
