"""Each command's arguments and help, and how whatever goes wrong becomes one line and an exit code.

The work is imported on demand, so that --help is quick.
"""

import os
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar

import click

from duckcube.values.disk import is_disk_full
from duckcube.values.errors import CubeError
from duckcube.values.text import items, pair, printable, unquoted

if TYPE_CHECKING:
    from duckcube.cli.output import Format

FAILED, SOURCE_CHANGED = 1, 3

Command = TypeVar("Command", bound=Callable[..., Any])


def run() -> Any:
    warnings.showwarning = lambda message, *_: _say(f"Warning: {message}")
    try:
        return duckcube.main(prog_name="duckcube", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return error.exit_code
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "duckcube"
        _say(f"Error: {error.format_message()} See `{command} --help`.")
        return error.exit_code
    except click.Abort:
        raise KeyboardInterrupt from None
    except (CubeError, OSError, UnicodeError, MemoryError) as error:
        if is_disk_full(error):
            _say(f"Error: The disk is full ({error}). Free some space, or write to another disk.")
            _drop_unwritten_output()
        else:
            _say(f"Error: {str(error) or 'Out of memory.'}")
        return FAILED


def _drop_unwritten_output() -> None:
    """Or else Python tries again as it exits, and reports that in its own words."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _say(message: str) -> None:
    print(printable(message), file=sys.stderr)


# Flags, and how their text becomes values


def _names(_context: click.Context, _flag: click.Parameter, given: Sequence[str]) -> list[str] | None:
    return [unquoted(item) for text in given for item in items(text)] if given else None


def _groupings(_context: click.Context, _flag: click.Parameter, given: Sequence[str]) -> list[str] | None:
    return [text for text in given if text] if given else None


def _expressions(
    _context: click.Context, _flag: click.Parameter, given: Sequence[str]
) -> dict[str, str] | None:
    found = {name: text for name, text in map(pair, given) if name and text}
    if len(found) < len(given):
        raise click.BadParameter("each must be NAME=EXPRESSION, with a name of its own.")
    return found or None


def _column_list(flag: str, help: str) -> Callable[[Command], Command]:
    """`--flag a,b`, which may be repeated."""
    return click.option(flag, multiple=True, callback=_names, metavar="COLUMN,...", help=help)


def _pairs(
    flag: str, metavar: str, help: str, read: Callable[[str], Any] = str, bare: Any = None
) -> Callable[[Command], Command]:
    """`--flag a=1,b=2`, which may be repeated. A name alone gets the value `bare`, if there is one."""

    def parse(_context: click.Context, _flag: click.Parameter, given: Sequence[str]) -> dict[str, Any] | None:
        found = {}
        for item in (item for text in given for item in items(text)):
            name, text = pair(item)
            try:
                if text is None and bare is None:
                    raise ValueError
                value = bare if text is None else read(text)
            except ValueError:
                raise click.BadParameter(f"{item!r} is not {metavar}.") from None
            if name in found:
                raise click.BadParameter(f"{name!r} is named twice.")
            found[name] = value
        return found or None

    return click.option(flag, multiple=True, callback=parse, metavar=f"{metavar},...", help=help)


def _together(*flags: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for flag in reversed(flags):
            command = flag(command)
        return command

    return decorate


def _choice(flag: str, choices: str, help: str) -> Callable[[Command], Command]:
    return click.option(flag, type=click.Choice(choices.split(), case_sensitive=False), help=help)


def _whole(flag: str, help: str) -> Callable[[Command], Command]:
    return click.option(flag, type=int, metavar="N", help=help)


def _fraction(flag: str, help: str) -> Callable[[Command], Command]:
    return click.option(flag, type=float, metavar="0..1", help=help)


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


def _limit(context: click.Context, option: click.Parameter, text: str | None) -> dict[str, float | None]:
    """As an argument of approx_query, if it is given."""
    if text is None:
        return {}
    return {"max_error": None if text == "any" else click.FloatRange(0)(text, option, context)}


# A flag that is left out is not passed on, so each default has one home, in the library.
_fit_flags = _together(
    _column_list("--cols", "Columns to fit. Default: all."),
    click.option("--budget", metavar="SIZE", help="Upper limit on the model's size. Default: 256KB."),
    click.option("--measure", metavar="COLUMN", help="What sums and averages take by default."),
    _column_list("--categorical", "Numeric columns that are labels, such as ids."),
    _pairs("--weights", "COLUMN=NUMBER", "Where to spend accuracy. Default: 1 each.", float),
    _whole("--outliers", "Most rows to keep whole."),
    _choice("--method", "histogram gaussian", "The density. Default: histogram."),
    _choice("--covariance", "diagonal full", "Within a cluster. Default: by method."),
    _choice("--algorithm", "em kmeans", "How clusters are learned. Default: em."),
    _whole("--clusters", "Fix their number instead of growing it."),
    _whole("--tile-points", "Rows per tile in the test that stops growth."),
    _fraction("--tile-accuracy", "How close a tile's count must be to pass."),
    _fraction("--tile-percentage", "The share of tiles that must pass."),
    click.option("--part", metavar="NAME", help="This fit's name in a model table."),
    _whole("--seed", "For repeatable fits. Default: 0."),
    click.option(
        "--totals",
        multiple=True,
        callback=_groupings,
        metavar="COLUMN[=BUCKETS],...",
        help="A grouping to keep exactly, beside automatic ones. May be repeated. '' keeps none.",
    ),
    click.option(
        "--derive",
        multiple=True,
        callback=_expressions,
        metavar="NAME=EXPRESSION",
        help="One more column, computed from the others. May be repeated.",
    ),
    click.option("--queries", metavar="FILE", help="SQL that will be asked, to choose what is not given."),
    click.option("--part-by", metavar="EXPRESSION", help="A part for each value, with a budget of its own."),
)
_read_flags = _together(
    click.option("--encoding", metavar="NAME", help="Of a CSV or JSON file, such as cp1252."),
    click.option("--delimiter", metavar="CHAR", help="Between fields: one character, tab or space."),
    _whole("--skip", "Lines above the table."),
    _whole("--header-rows", "Rows of names and units; 0 for none."),
    _choice("--decimal", ". ,", "The decimal mark."),
    _choice("--date-order", "dmy mdy ymd", "How to read 01/02/03."),
    _choice("--total-rows", "drop keep", "What to do with rows of totals."),
    click.option("--null", multiple=True, metavar="WORD", help="A word that means NULL. May be repeated."),
    _pairs("--types", "COLUMN=TYPE", "SQL types to read columns as."),
    click.option("--sheet", metavar="NAME", help="Of a workbook."),
    _whole("--last-line", "Where the table ends; 0 for the file's end."),
    _choice("--ragged-rows", "pad drop row-names", "For too few or too many fields."),
    _choice("--quotes", "backslash loose", "For quotes in a field that are not doubled."),
)


def _format_flags(command: Callable[..., Any]) -> Callable[..., Any]:
    """The command gets one `format`."""

    @click.option("--json", "format", flag_value="json", help="Print a JSON array of rows.")
    @click.option(
        "--csv",
        "--guard-formulas",
        "format",
        flag_value="csv",
        help="Print CSV, with ' before text like =1+1.",
    )
    @click.option("--raw-csv", is_flag=True, help="Print CSV with all text as it is, for programs.")
    @wraps(command)
    def with_format(format: "Format", raw_csv: bool, **others: Any) -> Any:
        if raw_csv and format == "json":
            raise click.UsageError("--raw-csv prints CSV. Leave it out, or --json.")
        return command(format="raw csv" if raw_csv else format, **others)

    return with_format


def _given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value not in (None, ())}


# The commands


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
@_fit_flags
@_read_flags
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
    from duckcube.cli.actions import fit_to_file

    fit_to_file(sources, output, scheduler, _given(flags))


@duckcube.command()
@click.argument("model")
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
@_read_flags
def refresh(model: str, sources: tuple[str, ...], **flags: Any) -> None:
    """Bring a model up to date with its source, in place.

    MODEL is a Parquet file or DATABASE:TABLE. SOURCE is as for `duckcube fit`, and must have all the rows,
    not only new ones.

    \b
      duckcube refresh cube.parquet 'sales/*.parquet'
    """
    from duckcube.cli.actions import refresh_in_place

    refresh_in_place(model, sources, _given(flags))


@duckcube.command()
@click.argument("model")
@click.argument("condition", required=False)
@_column_list("--measure", "Columns to sum and average. Default: the fit's.")
@_pairs("--by", "COLUMN[=BUCKETS]", "Group by value, width, calendar unit or [edge,...].", bare=True)
@click.option("--bounds", is_flag=True, help="Add 95% intervals, and bounds that always hold.")
@_pairs("--sort", "COLUMN[=asc|desc]", "Sort by these columns of the result.", read=_direction, bare="ASC")
@click.option("--limit", type=click.IntRange(0, 2**62), metavar="N", help="Print only the first N rows.")
@click.option("--sql", metavar="QUERY", help="An ordinary SELECT to answer instead.")
@click.option("--table", metavar="NAME", help="The table that the model is of, if QUERY reads several.")
@click.option(
    "--max-error",
    metavar="FRACTION|any",
    callback=_limit,
    help="The most error in QUERY's answer. Default: 0.05.",
)
@click.option(
    "--stale", is_flag=True, help="Answer QUERY from the model as it is, without a look at its table."
)
@_format_flags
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
    stale: bool,
    format: "Format",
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
    for flag, is_given in (("--max-error", max_error), ("--table", table is not None), ("--stale", stale)):
        if sql is None and is_given:
            raise click.UsageError(f"{flag} is for --sql. Leave it out.")
    from duckcube.cli.actions import OutputOptions, print_answers, print_query

    output = OutputOptions(sort or {}, limit, format)
    if sql is None:
        print_answers(model, condition, measure, by, bounds, output)
    else:
        print_query(model, sql, table, output, bounds=bounds, stale=stale, **max_error)


@duckcube.command()
@click.argument("model")
@_format_flags
def info(model: str, format: "Format") -> None:
    """Describe a model's parts and columns.

    MODEL is a Parquet file or DATABASE:TABLE. --json and --csv print the parts alone.
    """
    from duckcube.cli.actions import print_info

    print_info(model, format)


@duckcube.command()
@click.argument("model")
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True)
@_read_flags
@_format_flags
def check(model: str, sources: tuple[str, ...], format: "Format", **flags: Any) -> int:
    """Measure a model's error against its source.

    MODEL is a Parquet file or DATABASE:TABLE. SOURCE is as for `duckcube fit`. The exit code is 3 if the
    source has changed since the fit.
    """
    from duckcube.cli.actions import print_check

    return SOURCE_CHANGED if print_check(model, sources, _given(flags), format) else 0


@duckcube.command()
@click.argument("database")
def install(database: str) -> None:
    """Store pure-SQL functions in a database file.

    The stock duckdb shell can then run approx_count, approx_sum and approx_avg there, with no Python.
    """
    from duckcube.cli.actions import install_in_file

    install_in_file(database)


@duckcube.command()
@click.argument("file", required=False)
@click.option("-c", "--command", metavar="SQL", help="Run these statements and exit.")
@click.option("-f", "--script", metavar="FILE", help="Run this file's statements and exit.")
@click.option("--read-only", is_flag=True, help="Open the database for reading only.")
@_format_flags
def shell(
    file: str | None, command: str | None, script: str | None, read_only: bool, format: "Format"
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
    from duckcube.cli.stock_shell import script_for_any_client

    click.echo(script_for_any_client())


@duckcube.command("_serve", hidden=True)
@click.argument("channels", type=int)
def serve_extension(channels: int) -> None:
    """Be the extension's child process."""
    from duckcube.extension import serve

    serve(channels)
