cimport cython

from microfuge.cache.protocol.buffer cimport Buffer
from microfuge.cache.protocol.request cimport Request
from microfuge.cache.server.service cimport Service
from microfuge.cache.storage.scan cimport Scan


@cython.final
cdef class TableCommand:
    cdef Scan scan
    cdef bytes last_line
    cdef readonly bint only_lists  # so it is of no use once its client has left

    cdef bint step(self, Buffer* out, double now) except -1


cdef TableCommand start_table_command(Service service, Request* request, double now)
