"""A new user's first steps, on an installed copy with no extras. Leaves cube.parquet behind."""

import re
import sys
from pathlib import Path

import duckdb

import duckcube

assert Path(duckcube.__file__).is_relative_to(sys.prefix), "this is the checkout, not the installed copy"
assert Path(duckcube.__file__).with_name("py.typed").exists()

readme = Path(__file__).parents[1].joinpath("README.md").read_text(encoding="utf-8")
exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], {})

con = duckdb.connect("shop.duckdb")
duckcube.register(con)
con.execute("""
    CREATE TABLE flights AS
    SELECT ['EWR', 'JFK', 'LGA'][1 + i % 3] AS origin, (100 + hash(i) % 2500)::INTEGER AS distance
    FROM range(120000) AS numbers(i);
    CREATE TABLE cube AS FROM cube_fit('flights', measure := 'distance', budget := '24KB');
    COPY cube TO 'cube.parquet';
""")
QUESTION = "SELECT approx_count('cube', {distance: [500, 1000], origin: 'JFK'})"
[(estimate,)] = con.execute(QUESTION).fetchall()
[(exact,)] = con.execute(
    "SELECT count(*) FROM flights WHERE distance BETWEEN 500 AND 1000 AND origin = 'JFK'"
).fetchall()
print(f"about {estimate:,.0f}, and exactly {exact:,}")
assert abs(estimate / exact - 1) < 0.05

duckcube.install(con)  # its SQL files must be in the package too
con.close()
with duckdb.connect("shop.duckdb") as plain:
    assert abs(plain.execute(QUESTION).fetchall()[0][0] / estimate - 1) < 1e-9
