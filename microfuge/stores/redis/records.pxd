cdef object _record(bytes value, flags, long long ttl_ms)
