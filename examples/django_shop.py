"""A Django shop on PostgreSQL, whose cache keeps its queries from swamping the database.

microfuge cache &
PGDATABASE=shop python examples/django_shop.py runserver --noreload
curl http://127.0.0.1:8000/products/1

It needs Django and psycopg. libpq's variables, such as PGHOST and PGUSER, say where the database
is, and SHOP_CACHE where the cache is. It makes two tables there, shop_products and shop_ratings.
"""

import os

import django
from django.conf import settings
from django.core.cache import cache
from django.core.management import execute_from_command_line
from django.db import connection
from django.http import Http404, JsonResponse
from django.urls import path

from microfuge import Rejected, stale_reads

PRODUCT_SECONDS = 300
STARS_SECONDS = 60
TABLES = """
create table if not exists shop_products as
    select id, 'Kettle ' || id as name from generate_series(1, 100) id;
create table if not exists shop_ratings as
    select 1 + id % 100 as product, 1 + id % 7 % 5 as stars from generate_series(1, 200000) id
"""

settings.configure(
    ROOT_URLCONF=__name__,
    ALLOWED_HOSTS=["127.0.0.1", "localhost"],
    DATABASES={
        "default": {
            "ENGINE": "django.db.backends.postgresql",
            "NAME": os.environ.get("PGDATABASE", "shop"),
        }
    },
    # Protecting the database takes only these settings.
    CACHES={
        "default": {
            "BACKEND": "microfuge.clients.django.MicroFugeCache",
            "LOCATION": os.environ.get("SHOP_CACHE", "127.0.0.1:11211"),
            "OPTIONS": {"store": "db", "stale": 3600},
        }
    },
    MIDDLEWARE=["microfuge.clients.django.DeadlineMiddleware"],
    MICROFUGE_BUDGET=0.5,
    MICROFUGE_BUDGET_HEADER="X-Budget-Ms",
)


def select(sql, *arguments):
    with connection.cursor() as cursor:
        cursor.execute(sql, arguments)
        row = cursor.fetchone()
    return row and row[0]


def name_of(number):
    sql = "select name from shop_products where id = %s"
    return cache.get_or_set(f"product:{number}", lambda: select(sql, number), PRODUCT_SECONDS)


def stars_of(number):
    """This query is far costlier, so it is the one that a busy database sheds."""
    sql = "select round(avg(stars), 1)::float from shop_ratings where product = %s"
    try:
        return cache.get_or_set(f"stars:{number}", lambda: select(sql, number), STARS_SECONDS)
    except Rejected:
        return None


def product_page(request, number):
    with stale_reads() as stale:
        name = name_of(number)  # There is no page without it, so a rejection here is a 503.
        if name is None:
            raise Http404
        return JsonResponse({"name": name, "stars": stars_of(number), "stale": bool(stale)})


urlpatterns = [path("products/<int:number>", product_page)]

if __name__ == "__main__":
    django.setup()
    with connection.cursor() as cursor:
        cursor.execute(TABLES)
    execute_from_command_line()
