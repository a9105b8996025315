"""The command lines of memcached's meta protocol, with our `P` and `L` tokens.

As in memcached, any command takes any known flag, and ignores those that are not its own.
"""

from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcmp

from microfuge.cache.protocol.base64 cimport decode_base64
from microfuge.cache.protocol.request cimport Op
from microfuge.cache.protocol.tokens cimport (
    MAX_KEY_BYTES, is_word, next_word, read_i64, read_length, read_u32, read_u64, refuse,
    refuse_format, skip,
)

cdef enum:
    MAX_OPAQUE_BYTES = 31

cdef const char* BAD_TOKEN = "CLIENT_ERROR bad token in command line format"
cdef const char* BAD_DEADLINE = (
    "CLIENT_ERROR bad deadline: expected whole microseconds, as in Pd20000"
)

cdef char decoded_key[MAX_KEY_BYTES]  # the latest request may borrow it


# What the flags say that means different things to different commands.
cdef struct Flags:
    uint64_t seen
    char mode
    size_t opaque_bytes
    int64_t create_exptime
    bint names_loader


cdef inline uint64_t bit(char flag) noexcept:
    return <uint64_t>1 << (flag - c'A')


cdef inline bint has(Flags* flags, char flag) noexcept:
    return flags.seen & bit(flag) != 0


cdef int64_t parse_meta(char command, Slice line, Request* request) noexcept:
    """Fill `request`, and return the length of the body that follows, or -1 for none."""
    cdef uint32_t length = 0
    request.meta = True
    if command == c'n':
        request.op = Op.NOOP
        return -1
    if command not in b"gsdae" or (line.length == 0 and command != c'e'):
        refuse(request, "ERROR")
        return -1

    request.echo = line
    request.key = next_word(&line)
    request.sent_key_bytes = request.key.length
    if command == c's' and not read_length(next_word(&line), &length):
        refuse_format(request)
        return -1
    if not 0 < request.key.length <= MAX_KEY_BYTES:
        refuse_format(request)
    elif command == c'e':
        request.op = Op.INSPECT
        if is_word(next_word(&line), "b") and not decode_key(request):
            refuse_format(request)
    else:
        parse_command(command, line, request)
    return <int64_t>length if command == c's' else -1


cdef void parse_command(char command, Slice line, Request* request) noexcept:
    cdef Flags flags = Flags(0, 0, 0, 0, False)
    read_flags(line, &flags, request)
    request.has_hint = has(&flags, c'P')
    request.unordered = request.has_hint and has(&flags, c'O')
    if request.op == Op.INVALID:
        if command in b"da" and request.error != BAD_DEADLINE:
            refuse(request, "CLIENT_ERROR invalid or duplicate flag")
        return
    request.quiet = has(&flags, c'q')
    if command == c'g':
        as_get(&flags, request)
    elif command == c's':
        as_set(&flags, request)
    elif command == c'd':
        as_delete(&flags, request)
    else:
        as_arithmetic(&flags, request)
    if request.op != Op.INVALID and flags.opaque_bytes > MAX_OPAQUE_BYTES:
        refuse(request, "CLIENT_ERROR opaque token too long")


cdef void as_get(Flags* flags, Request* request) noexcept:
    request.has_exptime = has(flags, c'T')
    request.op = Op.GET_AND_TOUCH if request.has_exptime else Op.GET
    request.wants_value = has(flags, c'v')
    request.only_if_changed = has(flags, c'C')
    request.unseen = has(flags, c'u')
    request.creates = has(flags, c'N')
    request.recaches = request.creates or has(flags, c'R')
    request.has_loader = flags.names_loader


cdef void as_set(Flags* flags, Request* request) noexcept:
    if flags.mode == c'E':
        request.op = Op.ADD
    elif flags.mode in b"AP":
        request.op = Op.APPEND if flags.mode == c'A' else Op.PREPEND
        request.has_cas = request.cas != 0
        request.creates, request.create_exptime = has(flags, c'N'), flags.create_exptime
    elif flags.mode in b"SR" or not has(flags, c'M'):
        request.has_cas = has(flags, c'C')
        request.op = Op.REPLACE if flags.mode == c'R' and not request.has_cas else Op.SET
        request.invalidates = request.recaches = request.has_cas and has(flags, c'I')
    else:
        refuse(request, "CLIENT_ERROR invalid mode for ms M token")


cdef void as_delete(Flags* flags, Request* request) noexcept:
    request.op = Op.DELETE
    request.has_cas = has(flags, c'C')
    request.empties = has(flags, c'x')
    request.invalidates = request.recaches = has(flags, c'I')
    request.has_exptime = request.invalidates and has(flags, c'T')


cdef void as_arithmetic(Flags* flags, Request* request) noexcept:
    request.op = Op.DECR if flags.mode in b"D-" else Op.INCR
    request.has_cas = request.cas != 0
    request.has_exptime = has(flags, c'T')
    request.wants_value = has(flags, c'v')
    request.creates = has(flags, c'N')
    if not has(flags, c'D'):
        request.delta = 1
    if has(flags, c'M') and flags.mode not in b"I+D-":
        refuse(request, "CLIENT_ERROR invalid mode for ma M token")


cdef void read_flags(Slice line, Flags* flags, Request* request) noexcept:
    cdef Slice token
    cdef char flag
    while line.length:
        token = next_word(&line)
        flag = token.data[0]
        skip(&token, 1)
        if flag not in b"bcfhklqstuvxCDEFIJLMNOPRT":
            refuse(request, "CLIENT_ERROR invalid flag")
            return
        if has(flags, flag):
            refuse(request, "CLIENT_ERROR duplicate flag")
            return
        flags.seen |= bit(flag)
        read_token(flag, token, flags, request)


cdef void read_token(char flag, Slice token, Flags* flags, Request* request) noexcept:
    if flag == c'P':
        parse_deadline(token, request)
    elif flag == c'L' and token.length > 5 and memcmp(token.data, b"page:", 5) == 0:
        skip(&token, 5)
        if not read_u32(token, &request.page):
            refuse(request, BAD_TOKEN)
    elif flag == c'L':  # any other is a proxy's hint, which memcached ignores too
        flags.names_loader = token.length >= 6 and (
            memcmp(token.data, b"store:", 6) == 0 or memcmp(token.data, b"stale:", 6) == 0
        )
    elif flag == c'O':
        flags.opaque_bytes = token.length
    elif flag == c'b':
        if not decode_key(request):
            refuse(request, "CLIENT_ERROR error decoding key")
    elif flag in b"NT":
        # A new item takes whichever comes last, unless an append makes it.
        if not read_i64(token, &request.create_exptime):
            refuse(request, BAD_TOKEN)
        elif flag == c'T':
            request.exptime = request.create_exptime
        else:
            flags.create_exptime = request.create_exptime
    elif flag == c'R':
        request.recache_after_touch = has(flags, c'T')
        if not read_i64(token, &request.recache_exptime):
            refuse(request, BAD_TOKEN)
    elif flag == c'C':
        if not read_u64(token, &request.cas):
            refuse(request, BAD_TOKEN)
    elif flag == c'E':
        request.has_new_cas = True
        if not read_u64(token, &request.new_cas):
            refuse(request, BAD_TOKEN)
    elif flag == c'F':
        if not read_u32(token, &request.flags) and request.op != Op.INVALID:
            refuse_format(request)
    elif flag == c'D':
        if not read_u64(token, &request.delta):
            refuse(request, "CLIENT_ERROR invalid numeric delta value")
    elif flag == c'J':
        if not read_u64(token, &request.initial):
            refuse(request, "CLIENT_ERROR invalid numeric initial value")
    elif flag == c'M':
        if token.length == 1:
            flags.mode = token.data[0]
        else:
            refuse(request, "CLIENT_ERROR incorrect length for M token")


cdef bint decode_key(Request* request) noexcept:
    request.base64 = True
    request.key = Slice(&decoded_key[0], decode_base64(request.key, decoded_key))
    return request.key.length > 0


cdef void parse_deadline(Slice token, Request* request) noexcept:
    cdef uint64_t microseconds
    if token.length < 2 or token.data[0] not in b"db" or token.data[1] not in b"0123456789-+.":
        return  # another proxy's hint, which memcached ignores too
    request.hard = token.data[0] == c'd'
    skip(&token, 1)
    if read_u64(token, &microseconds):
        request.deadline = microseconds / 1e6
    else:
        refuse(request, BAD_DEADLINE)
