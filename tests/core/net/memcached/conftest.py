from tests.clients.conftest import cache, key, our_cache, stock

__all__ = ["cache", "key", "our_cache", "stock"]
