"""The command lines of memcached's classic text protocol. Error texts are memcached's."""

from libc.stdint cimport uint32_t

from microfuge.cache.protocol.listing_commands cimport parse_cachedump, parse_metadump
from microfuge.cache.protocol.request cimport Op
from microfuge.cache.protocol.tokens cimport (
    MAX_KEY_BYTES, is_word, next_word, read_i64, read_length, read_u32, read_u64, refuse,
    refuse_format,
)

cdef enum:
    MAX_ARGUMENTS = 6

cdef const char* BAD_EXPTIME = "CLIENT_ERROR invalid exptime argument"


cdef struct Arguments:
    Slice words[MAX_ARGUMENTS + 1]
    int count


cdef int64_t parse_classic(Slice name, Slice line, Request* request) noexcept:
    """Fill `request`, and return the length of the body that follows, or -1 for none.

    A retrieval comes back with all its keys in `request.key`.
    """
    if is_word(name, "get") or is_word(name, "gets"):
        parse_retrieval(Op.GET, name, line, request)
        return -1
    if is_word(name, "gat") or is_word(name, "gats"):
        parse_retrieval(Op.GET_AND_TOUCH, name, line, request)
        return -1
    if is_word(name, "stats"):
        request.op, request.key = Op.STATS, line
        while request.key.length and line.data[request.key.length - 1] == c' ':
            request.key.length -= 1
        if is_word(next_word(&line), "cachedump"):
            parse_cachedump(line, request)
        return -1

    cdef Arguments arguments
    arguments.count = 0
    while line.length and arguments.count <= MAX_ARGUMENTS:
        arguments.words[arguments.count] = next_word(&line)
        arguments.count += 1

    if is_word(name, "set"):
        return parse_storage(Op.SET, &arguments, request)
    if is_word(name, "add"):
        return parse_storage(Op.ADD, &arguments, request)
    if is_word(name, "replace"):
        return parse_storage(Op.REPLACE, &arguments, request)
    if is_word(name, "append"):
        return parse_storage(Op.APPEND, &arguments, request)
    if is_word(name, "prepend"):
        return parse_storage(Op.PREPEND, &arguments, request)
    if is_word(name, "cas"):
        request.has_cas = True
        return parse_storage(Op.SET, &arguments, request)

    if is_word(name, "delete"):
        parse_delete(&arguments, request)
    elif is_word(name, "incr") or is_word(name, "decr"):
        if begin(Op.INCR if is_word(name, "incr") else Op.DECR, &arguments, 2, 3, request):
            if take_key(&arguments, request) and not read_u64(arguments.words[1], &request.delta):
                refuse(request, "CLIENT_ERROR invalid numeric delta argument")
    elif is_word(name, "touch"):
        if begin(Op.TOUCH, &arguments, 2, 3, request) and take_key(&arguments, request):
            if not read_i64(arguments.words[1], &request.exptime):
                refuse(request, BAD_EXPTIME)
    else:
        parse_server_command(name, &arguments, request)
    return -1


cdef bint begin(Op op, Arguments* arguments, int fewest, int most, Request* request) noexcept:
    if not fewest <= arguments.count <= most:
        refuse(request, "ERROR")
        return False
    request.op = op
    # `delete noreply` names a key.
    if arguments.count > (op in (Op.DELETE, Op.INVALIDATE)):
        request.quiet = is_word(arguments.words[arguments.count - 1], "noreply")
    return True


cdef bint take_key(Arguments* arguments, Request* request) noexcept:
    request.key = arguments.words[0]
    if request.key.length > MAX_KEY_BYTES:
        refuse_format(request)
        return False
    return True


cdef void parse_retrieval(Op op, Slice name, Slice line, Request* request) noexcept:
    request.op = op
    request.wants_cas = name.length == 4
    request.wants_value = True
    if line.length == 0:
        refuse(request, "ERROR")
        return
    if op == Op.GET_AND_TOUCH:
        if not read_i64(next_word(&line), &request.exptime):
            refuse(request, BAD_EXPTIME)
            return
        if line.length == 0:
            refuse(request, "END")  # no keys, so no values
            return
    request.key = line
    while line.length > MAX_KEY_BYTES:
        if next_word(&line).length > MAX_KEY_BYTES:
            refuse_format(request)
            return


cdef int64_t parse_storage(Op op, Arguments* arguments, Request* request) noexcept:
    cdef uint32_t length
    cdef int needed = 4 + request.has_cas
    if not begin(op, arguments, needed, needed + 1, request):
        # Where the length is plain, even a wrong command's body must not run as commands.
        if arguments.count >= 4 and read_length(arguments.words[3], &length):
            return length
        return -1
    if not read_length(arguments.words[3], &length):
        refuse_format(request)
        return -1
    if take_key(arguments, request) and not (
        read_u32(arguments.words[1], &request.flags)
        and read_i64(arguments.words[2], &request.exptime)
        and (not request.has_cas or read_u64(arguments.words[4], &request.cas))
    ):
        refuse_format(request)
    return length


cdef void parse_delete(Arguments* arguments, Request* request) noexcept:
    if begin(Op.DELETE, arguments, 1, 3, request):
        # Old clients send a hold time of 0.
        if arguments.count - request.quiet == 1 or (
            arguments.count - request.quiet == 2 and is_word(arguments.words[1], "0")
        ):
            take_key(arguments, request)
        else:
            refuse(request, "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]")


cdef void parse_server_command(Slice name, Arguments* arguments, Request* request) noexcept:
    cdef uint32_t level
    if is_word(name, "flush_all"):
        if begin(Op.FLUSH, arguments, 0, 2, request) and arguments.count > request.quiet:
            if not read_i64(arguments.words[0], &request.exptime):
                refuse(request, BAD_EXPTIME)
    elif is_word(name, "invalidate"):
        if begin(Op.INVALIDATE, arguments, 1, 2, request) and take_key(arguments, request):
            if arguments.count - request.quiet != 1:
                refuse(request, "CLIENT_ERROR usage: invalidate <prefix> [noreply]")
    elif (
        is_word(name, "lru_crawler")
        and arguments.count == 2
        and is_word(arguments.words[0], "metadump")
    ):
        parse_metadump(arguments.words[1], request)
    elif is_word(name, "verbosity"):
        if begin(Op.IGNORED, arguments, 1, 2, request):
            if not read_u32(arguments.words[0], &level):
                refuse_format(request)
    elif is_word(name, "cache_memlimit"):
        if begin(Op.RESIZE, arguments, 1, 2, request):
            if not read_u64(arguments.words[0], &request.delta):
                refuse(request, "ERROR")
    elif is_word(name, "version"):
        request.op = Op.VERSION
    elif is_word(name, "quit"):
        request.op = Op.QUIT
    else:
        parse_absent_feature(name, arguments, request)


cdef void parse_absent_feature(Slice name, Arguments* arguments, Request* request) noexcept:
    """Answer as memcached does with the feature turned off."""
    cdef Slice action = arguments.words[0] if arguments.count else Slice(name.data, 0)
    refuse(request, "ERROR")
    if is_word(name, "shutdown"):
        refuse(request, "ERROR: shutdown not enabled")
    elif is_word(name, "watch"):
        refuse(request, "CLIENT_ERROR watch commands not allowed")
    elif is_word(name, "slabs"):
        if is_word(action, "reassign") and arguments.count == 3:
            refuse(request, "CLIENT_ERROR slab reassignment disabled")
        elif is_word(action, "automove"):
            begin(Op.IGNORED, arguments, 2, 4, request)
    elif is_word(name, "lru_crawler"):
        if is_word(action, "crawl") or is_word(action, "enable"):
            refuse(request, "CLIENT_ERROR lru crawler disabled")
        elif is_word(action, "sleep") or is_word(action, "tocrawl"):
            begin(Op.IGNORED, arguments, 2, 2, request)
        elif is_word(action, "disable"):
            begin(Op.IGNORED, arguments, 1, 1, request)
