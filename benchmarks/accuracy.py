"""Error against bytes on the flights of 2013, drawn into the docs, and the scoreboard if it is at hand."""

import subprocess
import sys

from matplotlib.figure import Figure

from benchmarks.common import ROOT, SHARED, connect, flights_table

BUDGETS = (16, 32, 64, 128, 256)  # KB
FEWER = ["--queries", "150"]
SCOREBOARD_RUNS = (
    ["--bounds"],
    [*FEWER, "--bounds", "--predicates", "1", "1"],
    [*FEWER, "--bounds", "--predicates", "5", "6"],
    [*FEWER, "--bounds", "--selectivity", "0.0001", "0.001"],
    [*FEWER, "taxi", "--budget", "1MB"],
    [*FEWER, "--option", "method := 'gaussian'", "--budget", "64KB"],
)


def error_against_bytes():
    """By method, the median COUNT error in percent at each budget."""
    con, curves = connect(), {"histogram": [], "gaussian": [], "sample": []}
    flights_table(con)
    for budget in BUDGETS:
        for method in ("histogram", "gaussian"):
            fit = f"cube_fit('flights', budget := '{budget}KB', method := '{method}')"
            con.execute(f"CREATE OR REPLACE TABLE cube AS FROM {fit}")
            own, sample = con.execute(
                "SELECT median_error, sample_median_error FROM cube_check('cube', 'flights')"
            ).fetchone()
            curves[method].append(100 * own)
            if method == "histogram":
                curves["sample"].append(100 * sample)
    return curves


def draw(curves):
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    names = {"histogram": "duckcube", "gaussian": "method := 'gaussian'", "sample": "random sample"}
    for name, errors in curves.items():
        axes.loglog(BUDGETS, errors, marker="o", label=names[name])
    axes.set(
        xlabel="budget", ylabel="median COUNT error", title="336,776 flights, conditions on 2 to 4 columns"
    )
    axes.set_xticks(BUDGETS, [f"{budget}KB" for budget in BUDGETS])
    axes.set_yticks([0.5, 1, 2, 5, 10, 20], ["0.5%", "1%", "2%", "5%", "10%", "20%"])
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(ROOT / "docs" / "images" / "error_against_bytes.png", dpi=110)


def measure():
    curves = error_against_bytes()
    draw(curves)
    for arguments in SCOREBOARD_RUNS if (SHARED / "scoreboard.py").exists() else ():
        print("  scoreboard", *arguments, flush=True)
        subprocess.run([sys.executable, SHARED / "scoreboard.py", *arguments], check=True)
    return {
        f"{name} at {budget}KB: median COUNT error, %": error
        for name, errors in curves.items()
        for budget, error in zip(BUDGETS, errors, strict=True)
    }
