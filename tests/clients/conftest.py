import uuid

import pytest

from tests.clients.support import make_client
from tests.support.processes import memcached, microfuge


@pytest.fixture(scope="package")
def stock():
    with memcached() as server:
        yield server


@pytest.fixture(scope="package")
def our_cache():
    with microfuge("cache") as server:
        yield server


@pytest.fixture(params=["stock", "our_cache"])
def cache(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def key():
    return uuid.uuid4().hex.encode()


@pytest.fixture(params=["aio", "Client", "PooledClient", "HashClient"])
def kind(request):
    return request.param


@pytest.fixture
async def new_client(kind):
    """Makes clients of each kind in turn, all awaitable, and closes them afterwards."""
    made = []

    def make(server, **options):
        made.append(make_client(kind, server if isinstance(server, str) else (*server,), **options))
        return made[-1]

    yield make
    for client in made:
        await client.close()
