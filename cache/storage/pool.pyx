"""The memory that all tenants' tables share, and which of them gives some up (Singh, 3.1.3).

Each tenant is owed a share by weight, and may borrow whatever is idle. When memory is full, only a
borrower loses items, so deadlines decide which of a tenant's items stay and never how many. The
thesis folds usage into each item's score instead, which short deadlines can outbid.

To keep the cost constant, we do not search for the largest borrower. Each choice compares the last
one with the next in turn, and so the borrowed memory evens out by weight over a few evictions.
"""

cimport cython
from cpython.mem cimport PyMem_Free, PyMem_Malloc

cdef enum:
    MAX_ACCOUNTS = 65536  # an item names its owner in 16 bits

MAX_TABLES = MAX_ACCOUNTS


@cython.final
cdef class MemoryPool:
    def __cinit__(self, size_t limit_bytes):
        self.arena = Arena()
        self.tables = []
        # Untouched pages cost nothing.
        self.accounts = <Account*>PyMem_Malloc(MAX_ACCOUNTS * sizeof(Account))
        self.borrowers = <int*>PyMem_Malloc(MAX_ACCOUNTS * sizeof(int))
        if self.accounts == NULL or self.borrowers == NULL:
            raise MemoryError
        self.resize(limit_bytes)

    def __dealloc__(self):
        PyMem_Free(self.accounts)
        PyMem_Free(self.borrowers)

    def resize(self, size_t limit_bytes):
        """Set the limit. Inserts and sweeps work off any excess in small steps."""
        self.limit_bytes = limit_bytes
        self.arena.size_for(limit_bytes)
        self.shares_stale = True

    def share_bytes(self, int owner):
        if not 0 <= owner < self.count:
            raise IndexError(owner)
        return <size_t>(self.limit_bytes * (self.accounts[owner].weight / self.total_weight))

    @property
    def mapped_bytes(self):
        return self.arena.mapped_bytes

    cdef int open_account(self, object table, double weight) except -1:
        cdef int owner = 0
        while owner < self.count and self.accounts[owner].weight:  # a closed one has none
            owner += 1
        if owner == MAX_ACCOUNTS:
            raise ValueError("too many tenants")
        self.accounts[owner] = Account(0, 0, 0, -1)
        self.set_weight(owner, weight)
        self.tables[owner : owner + 1] = [table]
        self.count = len(self.tables)
        return owner

    def close_account(self, int owner):
        """Free an empty table's place for another. It is for `Table.close` to call."""
        self.total_weight -= self.accounts[owner].weight
        self.accounts[owner].weight = 0
        self.tables[owner] = None
        self.shares_stale = True

    cdef int set_weight(self, int owner, double weight) except -1:
        if not weight > 0:
            raise ValueError("a weight must be above 0")
        self.total_weight += weight - self.accounts[owner].weight
        self.accounts[owner].weight = weight
        self.shares_stale = True
        return 0

    cdef void add(self, int owner, Py_ssize_t size_bytes) noexcept:
        cdef Account* account = &self.accounts[owner]
        cdef int last
        account.used_bytes += size_bytes
        self.used_bytes += size_bytes
        if account.used_bytes > account.share_bytes and account.place < 0:
            account.place = self.borrower_count
            self.borrowers[account.place] = owner
            self.borrower_count += 1
        elif account.used_bytes <= account.share_bytes and account.place >= 0:
            self.borrower_count -= 1
            last = self.borrowers[self.borrower_count]
            self.borrowers[account.place] = last
            self.accounts[last].place = account.place
            account.place = -1

    cdef int debtor(self, int owner, size_t charge) noexcept:
        """Name the tenant that must give up an item so that `owner` can add `charge`, or -1."""
        cdef Account* account = &self.accounts[owner]
        cdef Account* rival
        cdef int number, chosen = -1
        cdef double highest = 0
        if self.shares_stale:
            self._divide()
        if account.used_bytes and account.used_bytes + charge > account.share_bytes:
            chosen, highest = owner, (account.used_bytes + charge) / account.weight
        if self.borrower_count == 0:
            return chosen
        self.next_borrower = (self.next_borrower + 1) % self.borrower_count
        for number in (self.richest, self.borrowers[self.next_borrower]):
            rival = &self.accounts[number]
            if rival.place >= 0 and rival.used_bytes / rival.weight > highest:
                chosen, highest = number, rival.used_bytes / rival.weight
        self.richest = chosen
        return chosen

    cdef void _divide(self) noexcept:
        cdef Account* account
        self.shares_stale = False
        for owner in range(self.count):
            account = &self.accounts[owner]
            account.share_bytes = <size_t>(self.limit_bytes * (account.weight / self.total_weight))
            self.add(owner, 0)
