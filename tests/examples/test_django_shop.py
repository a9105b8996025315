import contextlib
import json
import os
import sys
from http.client import HTTPConnection
from pathlib import Path

from microfuge.clients import sync
from tests.support.postgres import shop_database
from tests.support.processes import free_port, microfuge, running, wait_until

SHOP = Path(__file__).parents[2] / "examples" / "django_shop.py"
NO_TIME = {"X-Budget-Ms": "0"}


def test_the_shop_sheds_what_it_can_and_outlives_its_database():
    port = free_port()

    def visit(number, headers=()):
        with contextlib.closing(HTTPConnection("127.0.0.1", port)) as browser:
            browser.request("GET", f"/products/{number}", headers=dict(headers))
            response = browser.getresponse()
            return json.load(response) if response.status == 200 else response.status

    def served(number):
        """A busy machine can use up a page's budget."""
        return wait_until(lambda: (page := visit(number)) != 503 and page["stars"] and page)

    with shop_database() as postgres, microfuge("cache") as cache:
        env = os.environ | {"PGHOST": "127.0.0.1", "PGPORT": str(postgres.port), "PGUSER": "shop"}
        env |= {"PGDATABASE": "shop", "SHOP_CACHE": f"127.0.0.1:{cache.port}"}
        with running([sys.executable, SHOP, "runserver", "--noreload", port], port, env=env):
            client, page = sync.Client(cache.address, default_noreply=False), served(1)
            assert (page["name"], 1 < page["stars"] < 5, page["stale"]) == ("Kettle 1", True, False)
            assert (visit(1, NO_TIME), visit(2, NO_TIME)) == (page, 503)
            assert wait_until(lambda: visit(999) == 404)

            client.delete(":1:stars:1")
            assert visit(1, NO_TIME) == page | {"stars": None}

            assert served(1) == page
            postgres.stop()
            client.touch(":1:product:1", -1)
            assert visit(1) == page | {"stale": True}
