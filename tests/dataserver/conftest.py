from tests.stores.conftest import fails

__all__ = ["fails"]
