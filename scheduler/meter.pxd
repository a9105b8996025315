cdef class OutcomeMeter:
    cdef readonly dict reads, writes, store_latency
    cdef readonly object rejections, queue_wait
    cdef dict _by_class

    cdef dict _counts_of(self, class_name)
