"""The parts of making a request that every call pays for."""

from microfuge.core.deadlines import NO_DEADLINE

from cpython.bytes cimport PyBytes_FromFormat

cdef enum:
    MAX_KEY_BYTES = 250

cdef dict MODES = {
    b"set": b"S", b"cas": b"S", b"add": b"E", b"replace": b"R", b"append": b"A", b"prepend": b"P",
}


def is_key(bytes key not None):
    cdef unsigned char byte
    for byte in key:
        if byte in b"\0\t\n\v\f\r ":
            return False
    return 0 < len(key) <= MAX_KEY_BYTES


def is_printable_key(key):
    cdef unsigned char byte
    if type(key) is not bytes:
        return False
    for byte in <bytes>key:
        if not c'!' <= byte <= c'~':
            return False
    return 0 < len(key) <= MAX_KEY_BYTES


def read_token(deadline, double now):
    if deadline is NO_DEADLINE:
        return b"P"
    return token(deadline.hard, max(<double>deadline.due_at - now, 0))


def write_token(deadline):
    return token(deadline.hard, deadline.budget)


cdef bytes token(bint hard, double seconds):
    return (b"Pd" if hard else b"Pb") + digits(<long long>(seconds * 1e6 + 0.5))


cdef bytes digits(long long number):
    return PyBytes_FromFormat("%zd", <Py_ssize_t>number)


def store_request(verb, key, value, flags, expiry, cas, deadline, noreply=False):
    if deadline is NO_DEADLINE:
        words = [verb, key, digits(flags), digits(expiry), digits(len(value))]
        if cas is not None:
            words.append(b"%d" % cas)
        if noreply:
            words.append(b"noreply")
    else:
        words = [b"ms", key, digits(len(value)), b"F" + digits(flags), b"T" + digits(expiry)]
        words += (b"M" + MODES[verb], write_token(deadline))
        if cas is not None:
            words.append(b"C%d" % cas)
    return b"\r\n".join((b" ".join(words), value, b""))
