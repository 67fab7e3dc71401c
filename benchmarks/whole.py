"""Time per answer from a model that keeps every row, against a 256KB model of the same generated sales."""

from benchmarks.common import connect, in_turns, running, seconds, shop_table
from duckcube.fitting.pipeline import MOST_WHOLE_ROWS

SIZES = (MOST_WHOLE_ROWS // 4, MOST_WHOLE_ROWS)
BUDGETS = {"clustered": "256KB", "whole": "16MB"}
QUESTIONS = {
    "approx_sum": "SELECT approx_sum('{model}', {ranges}, 'amount')",
    "cube_sum": "SELECT cube_sum(getvariable('{model}'), {ranges}, 'amount')",
    "approx_median": "SELECT approx_median('{model}', {ranges}, 'amount')",
    "a daily series": "FROM approx_crosstab('{model}', {{sold_at: 'day'}}, {ranges}, measures := ['amount'])",
    "a histogram": "FROM approx_crosstab('{model}', {{amount: 10}}, {ranges})",
}
RANGES = [f"{{quantity: [2, {5 + step}], amount: [{step / 4}, 200]}}" for step in range(40)]


def compare(rows):
    con, figures = connect(), {}
    run = running(con)
    shop_table(con, rows)
    for model, budget in BUDGETS.items():
        steps = {
            "fit": f"CREATE TABLE {model} AS FROM cube_fit('shop', budget := '{budget}')",
            "open": f"SET VARIABLE {model} = cube_open('{model}')",
        }
        figures |= {f"{step}, {model}, s": seconds(lambda sql=sql: run(sql)) for step, sql in steps.items()}
        assert run(f"SELECT exact FROM cube_info('{model}')") == [(model == "whole",)]
    for name, sql in QUESTIONS.items():
        times = in_turns({m: (run, [sql.format(model=m, ranges=each) for each in RANGES]) for m in BUDGETS})
        figures[f"{name}, whole, ms"] = 1e3 * times["whole"]
        figures[f"{name}, whole / clustered"] = times["whole"] / times["clustered"]
    return figures


def measure():
    return {f"{rows:,} rows: {name}": value for rows in SIZES for name, value in compare(rows).items()}
