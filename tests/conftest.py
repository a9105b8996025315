import pytest
import uvloop
from hypothesis import settings

from tests.support.certificates import self_signed

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def certificate(tmp_path_factory):
    """The paths of a self-signed certificate for 127.0.0.1 and of its key."""
    return self_signed(tmp_path_factory.mktemp("tls"))


@pytest.hookimpl
def pytest_asyncio_loop_factories():
    return {"uvloop": uvloop.new_event_loop}


def pytest_collection_modifyitems(items):
    """The longest file goes first, so that no worker is left to run it alone at the end."""
    items.sort(key=lambda item: item.path.name != "test_packaging.py")
