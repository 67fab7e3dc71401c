"""Past each limit, a refusal that takes little time and memory."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from referee import assert_bounded, fit, one, refusal

SCRIPT = """
import json, resource, sys
# DuckDB reserves 3 MB a column for sorting the sample, without touching it.
resource.setrlimit(resource.RLIMIT_DATA, (4 * 10**9, 4 * 10**9))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
from referee import connect, refusal

con = connect(config={"threads": 1})
con.execute(f"ATTACH '{sys.argv[1]}' AS shop (READ_ONLY); USE shop")
print(json.dumps([refusal(con, sql) for sql in json.load(sys.stdin)]))
(peak,) = (int(line.split()[1]) for line in open('/proc/self/status') if line.startswith('VmHWM'))
assert peak < 1_000_000, f'{peak} kB were in use'
"""
WIDE = ", ".join(f"1 AS c{j}" for j in range(501))
PAST_THE_LIMITS = {
    f"CREATE TEMP VIEW t AS SELECT {WIDE} FROM range(1000000000000); FROM cube_fit('t')": "1 to 500 columns",
    "FROM cube_fit('t', ['c0'], budget := '65MB')": "at most '64MB'",
    "FROM cube_fit('t', ['c0'], clusters := 20001)": "from 1 to 20,000",
    "FROM cube_fit('few', part := repeat('x', 201))": "1 to 200 characters",
    "SELECT approx_count('cube', repeat('paid OR ', 70000) || 'paid')": "500,000",
    "FROM approx_crosstab('cube', {profit: 1e-300})": "100,000 buckets",
    "FROM approx_crosstab('cube', {sold: 'minute'})": "100,000 buckets",
    "FROM approx_crosstab('cube', {price: range(100002)})": "100,000 buckets",
    "FROM approx_crosstab('cube', {profit: 0.01, price: 0.1, day: 1})": "limit is 1,000,000",
    "FROM approx_crosstab('cube', {profit: 0.1, day: 1}, bounds := true, min_count := 0)": "100,000 groups",
    "FROM approx_crosstab('tilted', {profit: 0.1, day: 'month'})": "limit is 5,000",
    "CREATE TEMP VIEW m AS FROM range(3000000); SELECT approx_count('m')": "not a duckcube model",
}


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as only Linux does")
def test_refusals_come_within_a_cap_on_memory_and_time(shop_file):
    result = subprocess.run(
        [sys.executable, "-c", SCRIPT, str(shop_file)],
        input=json.dumps(list(PAST_THE_LIMITS)),
        cwd=Path(__file__).parent,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    for cause, message in zip(PAST_THE_LIMITS.values(), json.loads(result.stdout), strict=True):
        assert cause in message


def test_a_million_distinct_labels(con):
    con.execute("CREATE TABLE t AS SELECT 'user ' || range AS who, range % 100 AS x FROM range(1000000)")
    fit(con, "m", "t", "budget := '12KB'")
    conditions = ["who = 'user 777777'", "who <> 'user 5' AND x < 50", "who = 'nobody'"]
    assert_bounded(con, "m", "t", conditions)
    assert one(con, "SELECT approx_count('m', {who: 'user 777777'})") == pytest.approx(1, rel=0.1)
    assert "more labels" in refusal(con, "FROM approx_crosstab('m', ['who'])")
