"""Each command's arguments and help. The work is imported on demand, so that --help is quick."""

from typing import Any

import click

from duckcube.cli.flags import fit_flags, format_flags, given, names, pairs, read_flags

SOURCE_CHANGED = 3


def _show_version(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted and not context.resilient_parsing:
        from importlib.metadata import version

        from duckcube import native

        click.echo(f"duckcube {version('duckcube')} ({native.description})")
        context.exit()


def _direction(word: str) -> str:
    if word.upper() not in ("ASC", "DESC"):
        raise ValueError(word)
    return word.upper()


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version and the kernels in use, and exit.",
)
def duckcube() -> None:
    """Approximate COUNT, SUM and AVG for DuckDB, from a small model of a large table.

    \b
      duckcube fit sales.csv -o sales.parquet --measure revenue
      duckcube query sales.parquet "price > 10" --by country
    """


@duckcube.command()
def demo() -> None:
    """Compare approximate and exact answers on real flights."""
    from duckcube.cli.demo import run_demo

    run_demo()


@duckcube.command()
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
@click.option("-o", "--output", required=True, metavar="FILE", help="The Parquet file to write.")
@fit_flags
@read_flags
@click.option("--scheduler", metavar="ADDRESS", help="Fit Parquet files on this Dask cluster.")
def fit(sources: tuple[str, ...], output: str, scheduler: str | None, **flags: Any) -> None:
    """Fit a model and save it as Parquet.

    SOURCE is one or more CSV, Parquet, JSON or Excel files or globs, a folder of Parquet files, - for
    standard input, or DATABASE:TABLE. A file's form is detected, and if it is ambiguous the error names the
    flag that settles it.

    \b
      duckcube fit flights.csv -o cube.parquet --cols origin,distance,dep_delay
      duckcube fit shop.duckdb:sales -o cube.parquet --budget 64KB
    """
    from duckcube.cli.fit import fit_to_file

    fit_to_file(sources, output, scheduler, given(flags))


def _limit(context: click.Context, option: click.Parameter, text: str | None) -> dict[str, float | None]:
    """As an argument of approx_query, if it is given."""
    if text is None:
        return {}
    return {"max_error": None if text == "any" else click.FloatRange(0)(text, option, context)}


@duckcube.command()
@click.argument("model")
@click.argument("condition", required=False)
@names("--measure", "Columns to sum and average. Default: the fit's.")
@pairs("--by", "COLUMN[=BUCKETS]", "Group by value, width, calendar unit or [edge,...].", bare=True)
@click.option("--bounds", is_flag=True, help="Add 95% intervals, and bounds that always hold.")
@pairs("--sort", "COLUMN[=asc|desc]", "Sort by these columns of the result.", read=_direction, bare="ASC")
@click.option("--limit", type=click.IntRange(0, 2**62), metavar="N", help="Print only the first N rows.")
@click.option("--sql", metavar="QUERY", help="An ordinary SELECT to answer instead.")
@click.option("--table", metavar="NAME", help="The table that the model is of, if QUERY reads several.")
@click.option(
    "--max-error",
    metavar="FRACTION|any",
    callback=_limit,
    help="The most error in QUERY's answer. Default: 0.05.",
)
@format_flags
def query(
    model: str,
    condition: str | None,
    measure: list[str] | None,
    by: dict[str, Any] | None,
    bounds: bool,
    sort: dict[str, str] | None,
    limit: int | None,
    sql: str | None,
    table: str | None,
    max_error: dict[str, float | None],
    format: str | None,
) -> None:
    """Ask a model for a count, sums and averages, or for ordinary SQL.

    MODEL is a Parquet file or DATABASE:TABLE. CONDITION is what would follow WHERE in SQL.

    \b
      duckcube query cube.parquet --sql "SELECT origin, avg(dep_delay) FROM flights GROUP BY 1"
      duckcube query cube.parquet "origin = 'JFK' AND distance > 1000" --bounds
      duckcube query cube.parquet --by origin,date=month --measure dep_delay --csv
      duckcube query cube.parquet --by dest --sort count=desc --limit 10
    """
    if sql is not None and (condition or measure or by):
        raise click.UsageError("--sql is the whole question. Leave out CONDITION, --by and --measure.")
    if sql is None and (table is not None or max_error):
        raise click.UsageError(f"{'--max-error' if max_error else '--table'} is for --sql. Leave it out.")
    from duckcube.cli.ask import Listing, print_answers, print_query

    listing = Listing(sort or {}, limit, format)
    if sql is None:
        print_answers(model, condition, measure, by, bounds, listing)
    else:
        print_query(model, sql, table, listing, bounds=bounds, **max_error)


@duckcube.command()
@click.argument("model")
@format_flags
def info(model: str, format: str | None) -> None:
    """Describe a model's parts and columns.

    MODEL is a Parquet file or DATABASE:TABLE. --json and --csv print the parts alone.
    """
    from duckcube.cli.ask import print_info

    print_info(model, format)


@duckcube.command()
@click.argument("model")
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
@read_flags
@format_flags
def check(model: str, sources: tuple[str, ...], format: str | None, **flags: Any) -> int:
    """Measure a model's error against its source.

    MODEL is a Parquet file or DATABASE:TABLE. SOURCE is as for `duckcube fit`. The exit code is 3 if the
    source has changed since the fit.
    """
    from duckcube.cli.ask import print_check

    return SOURCE_CHANGED if print_check(model, sources, given(flags), format) else 0


@duckcube.command()
@click.argument("database")
def install(database: str) -> None:
    """Store pure-SQL functions in a database file.

    The stock duckdb shell can then run approx_count, approx_sum and approx_avg there, with no Python.
    """
    from duckcube.cli.install import install_in_file

    install_in_file(database)


@duckcube.command()
@click.argument("file", required=False)
@click.option("-c", "--command", metavar="SQL", help="Run these statements and exit.")
@click.option("-f", "--script", metavar="FILE", help="Run this file's statements and exit.")
@click.option("--read-only", is_flag=True, help="Open the database for reading only.")
@format_flags
def shell(
    file: str | None, command: str | None, script: str | None, read_only: bool, format: str | None
) -> None:
    """Run SQL with duckcube's functions registered.

    FILE is a database, which is created if need be, or a Parquet model, which becomes the table `cube`.
    Without it, the database is in memory. Statements come from -c, -f, a pipe, or else a prompt.
    """
    if command is not None and script is not None:
        raise click.UsageError("Pass -c or -f, not both.")
    from duckcube.cli.shell import run_shell

    run_shell(file, command, script, read_only, format)


@duckcube.command(
    context_settings={
        "ignore_unknown_options": True,
        "allow_interspersed_args": False,
        "help_option_names": ["--help"],
    }
)
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def duckdb(arguments: tuple[str, ...]) -> None:
    """Start the stock duckdb shell with every function loaded.

    It is the `duckdb` on your PATH, given ARGUMENTS and -unsigned, which lets it load any extension that
    DuckDB has not signed. Your ~/.duckdbrc is read as usual. Pass -help for the shell's own help.

    \b
      duckcube duckdb shop.duckdb
      duckcube duckdb -csv -c "FROM cube_info('cube.parquet')"
    """
    from duckcube.cli.stock_shell import become_shell

    become_shell(arguments)


@duckcube.command()
def extension() -> None:
    """Print the SQL that loads every function in any DuckDB client."""
    from duckcube.extension.loading import script_for_any_client

    click.echo(script_for_any_client())


@duckcube.command("_serve", hidden=True)
@click.argument("channels", type=int)
def serve(channels: int) -> None:
    """Be the extension's child process."""

    serve(channels)
