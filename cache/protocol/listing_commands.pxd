# The command lines that list keys. Tools ask by slab class, and every item is in class 1.

from libc.stdint cimport UINT64_MAX, uint32_t

from microfuge.cache.protocol.request cimport Op, Request, Slice
from microfuge.cache.protocol.tokens cimport is_word, next_word, read_u32, refuse, refuse_format

cdef enum:
    SLAB_CLASSES = 64


cdef inline void parse_cachedump(Slice line, Request* request) noexcept:
    """`CLASS LIMIT`, where a limit of 0 is none."""
    cdef Slice number = next_word(&line)
    cdef Slice most = next_word(&line)
    cdef uint32_t slab_class, limit
    if most.length == 0:
        refuse(request, "CLIENT_ERROR bad command line")
    elif not (read_u32(number, &slab_class) and read_u32(most, &limit)):
        refuse_format(request)
    else:
        request.op = Op.CACHEDUMP
        request.delta = 0 if slab_class != 1 else limit if limit else UINT64_MAX


cdef inline void parse_metadump(Slice classes, Request* request) noexcept:
    """`all`, `hash`, or classes with commas between them."""
    cdef uint32_t slab_class
    cdef size_t end, start = 0
    request.op = Op.METADUMP
    if is_word(classes, "all") or is_word(classes, "hash"):
        request.delta = UINT64_MAX
        return
    for end in range(classes.length + 1):
        if end < classes.length and classes.data[end] != c',':
            continue
        if not (
            read_u32(Slice(classes.data + start, end - start), &slab_class)
            and 0 < slab_class < SLAB_CLASSES
        ):
            refuse(request, "BADCLASS invalid class id")
            return
        if slab_class == 1:
            request.delta = UINT64_MAX
        start = end + 1
