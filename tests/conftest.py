"""Connections, and one ordinary table with a model of each kind."""

import shutil
import signal
import threading
from contextlib import nullcontext

import duckdb
import knobs
import pytest
from generated_queries import COVERING, create_orders
from knobs import brief_calibration
from real_shell import Shell
from referee import connect, create, fit, normal, pick, sometimes_null, uniform
from saved_files import scan
from typed_values import create_flights

import duckcube

# A run that was started in the background ignores Ctrl-C, and so would the commands that it tests.
if threading.current_thread() is threading.main_thread():
    signal.signal(signal.SIGINT, signal.default_int_handler)

SALES = {
    "day": f"DATE '2023-01-01' + floor(400 * {uniform('day')})::INTEGER",
    "sold": f"(day + to_seconds(floor(86400 * {uniform('sold')})::INTEGER))::TIMESTAMPTZ",
    "region": sometimes_null("region", pick("region", ["north", "south", "east", "west", "it's", ""])),
    "size": pick("size", ["small", "medium", "large"]) + "::ENUM('small', 'medium', 'large')",
    "quantity": f"(1 + floor(12 * {uniform('quantity')} ** 2) + 8 * (size = 'large')::INTEGER)::INTEGER",
    "price": sometimes_null("price", f"(quantity * exp({normal('price')}))::DECIMAL(9, 2)"),
    "profit": sometimes_null("profit", f"10 * {normal('profit')} + if(region = 'north', -3, 1) * quantity"),
    "paid": sometimes_null("paid", f"{uniform('paid')} < quantity / 15"),
}
GAUSSIANS = "budget := '16KB', outliers := 40, method := 'gaussian', totals := []"
MODELS = {
    "cube": "budget := '32KB', outliers := 40, measure := 'price'",
    # Without totals, the answers of these three add up, however a condition is cut.
    "density": "budget := '32KB', outliers := 40, measure := 'price', totals := []",
    "gaussian": f"{GAUSSIANS}, clusters := 6",
    "tilted": f"{GAUSSIANS}, clusters := 2, covariance := 'full'",
}


@pytest.fixture(scope="session", autouse=True)
def own_cache_folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


def pytest_addoption(parser):
    parser.addoption("--shell", action="store_true", help="run the tests of `con` in the stock duckdb shell")


def pytest_collection_modifyitems(config, items):
    """The shell's functions run in a process of their own, which a test cannot patch."""
    if config.getoption("shell"):
        items[:] = [
            item
            for item in items
            if "con" in item.fixturenames
            and "monkeypatch" not in item.fixturenames
            and not item.get_closest_marker("in_process")
        ]


@pytest.fixture(scope="session")
def stock_shell(tmp_path_factory):
    with Shell(tmp_path_factory.mktemp("home")) as shell:
        yield shell


@pytest.fixture(scope="session")
def database():
    """Shared, because registering on a new one takes longer than most tests."""
    with duckcube.connect() as connection:
        yield connection.execute("SET threads = 1; SET TimeZone = 'UTC'")


@pytest.fixture
def con(database, request):
    """A registered connection to an empty database named `own`, whose fits calibrate only briefly."""
    if request.config.getoption("shell"):
        shell = request.getfixturevalue("stock_shell")
        yield shell.execute("ATTACH ':memory:' AS own; USE own; SET TimeZone = 'UTC'; SET threads = 1")
        shell.start_afresh()
        return
    with database.cursor() as cursor, brief_calibration():
        cursor.execute("ATTACH ':memory:' AS own; USE own; SET TimeZone = 'UTC'")
        yield cursor
    database.execute("DETACH own; SET threads = 1")


@pytest.fixture
def empty_cache(monkeypatch):
    """Gives a function that lets time pass, until no model counts as being in mid-query."""
    return knobs.empty_cache(monkeypatch)


@pytest.fixture(scope="session")
def shop_file(tmp_path_factory):
    """`sales` with the MODELS of it, `few` of its rows with their exact model `whole`, and `parts`."""
    path = tmp_path_factory.mktemp("shop") / "shop.duckdb"
    with connect(path) as con:
        create(con, "sales", 4_000, SALES)
        for model, arguments in MODELS.items():
            with brief_calibration() if model in ("density", "tilted") else nullcontext():
                fit(con, model, "sales", arguments)
        con.execute("CREATE TABLE few AS FROM sales LIMIT 300")
        fit(con, "whole", "few")
        con.execute("""
            CREATE VIEW early AS FROM sales WHERE day < '2023-07-01';
            CREATE VIEW late AS FROM sales WHERE day >= '2023-07-01' AND day < '2024-01-25';
            CREATE VIEW latest AS FROM sales WHERE day >= '2024-01-25';
            CREATE TABLE parts AS
            FROM cube_fit('early', budget := '16KB', outliers := 10, part := 'early') UNION ALL
            FROM cube_fit('late', outliers := 10, method := 'gaussian', clusters := 3, part := 'late')
            UNION ALL FROM cube_fit('latest', part := 'latest')
        """)
    return path


@pytest.fixture
def shop(con, shop_file):
    """`con`, which also finds the tables of `shop_file`, read-only."""
    con.execute(
        f"ATTACH IF NOT EXISTS '{shop_file}' AS shop (READ_ONLY); SET search_path = 'own.main,shop.main'"
    )
    return con


@pytest.fixture(scope="session")
def orders_file(tmp_path_factory):
    """`orders` and `regions`, with three models: one `whole`, one `covered` by totals, and one `small`."""
    path, revenue = (
        tmp_path_factory.mktemp("orders") / "orders.duckdb",
        "derive := {revenue: 'price * quantity'}",
    )
    with connect(path) as con:
        create_orders(con, 6_000)
        fit(con, "whole", "orders")
        with brief_calibration():
            fit(con, "covered", "orders", f"budget := '100KB', outliers := 30, {COVERING}, {revenue}")
        fit(con, "small", "orders", f"budget := '24KB', {revenue}")
    return path


@pytest.fixture
def orders(con, orders_file):
    """`con`, with a copy of the tables of `orders_file`."""
    con.execute(
        f"ATTACH IF NOT EXISTS '{orders_file}' AS stored (READ_ONLY); COPY FROM DATABASE stored TO own"
    )
    return con


@pytest.fixture(scope="session")
def flights_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("flights") / "flights.duckdb"
    with connect(path) as con, brief_calibration():
        create_flights(con)
    return path


@pytest.fixture
def flights(con, flights_file):
    """`con` in New York, which also finds the tables of `create_flights`, read-only."""
    return con.execute(f"""
        ATTACH IF NOT EXISTS '{flights_file}' AS flown (READ_ONLY);
        SET search_path = 'own.main,flown.main'; SET TimeZone = 'America/New_York'
    """)


@pytest.fixture(scope="session")
def flights_in_python(flights_file, tmp_path_factory):
    """A plain connection to them, in the machine's time zone as a Cube is, and the Cubes by name."""
    with duckdb.connect(shutil.copy(flights_file, tmp_path_factory.mktemp("flights"))) as con:
        yield con, {name: duckcube.load(name, con) for name in ("exact", "unlisted")}


@pytest.fixture
def read(tmp_path):
    """Gives a function that saves text or bytes as a file, and returns its types, rows and notes."""

    def read(content, name="sales.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return scan(tmp_path / name, **options)

    return read
