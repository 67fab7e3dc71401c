"""Flags that several commands share, and how their text becomes values."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar

import click

from duckcube.values.text import items, pair, unquoted

Command = TypeVar("Command", bound=Callable[..., Any])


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


def names(flag: str, help: str) -> Callable[[Command], Command]:
    """`--flag a,b`, which may be repeated."""
    return click.option(flag, multiple=True, callback=_names, metavar="COLUMN,...", help=help)


def pairs(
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


# A flag that is left out is not passed on, so each default has one home, in the library.
fit_flags = _together(
    names("--cols", "Columns to fit. Default: all."),
    click.option("--budget", metavar="SIZE", help="Upper limit on the model's size. Default: 256KB."),
    click.option("--measure", metavar="COLUMN", help="What sums and averages take by default."),
    names("--categorical", "Numeric columns that are labels, such as ids."),
    pairs("--weights", "COLUMN=NUMBER", "Where to spend accuracy. Default: 1 each.", float),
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
read_flags = _together(
    click.option("--encoding", metavar="NAME", help="Of a CSV or JSON file, such as cp1252."),
    click.option("--delimiter", metavar="CHAR", help="Between fields: one character, tab or space."),
    _whole("--skip", "Lines above the table."),
    _whole("--header-rows", "Rows of names and units; 0 for none."),
    _choice("--decimal", ". ,", "The decimal mark."),
    _choice("--date-order", "dmy mdy ymd", "How to read 01/02/03."),
    _choice("--total-rows", "drop keep", "What to do with rows of totals."),
    click.option("--null", multiple=True, metavar="WORD", help="A word that means NULL. May be repeated."),
    pairs("--types", "COLUMN=TYPE", "SQL types to read columns as."),
    click.option("--sheet", metavar="NAME", help="Of a workbook."),
    _whole("--last-line", "Where the table ends; 0 for the file's end."),
    _choice("--ragged-rows", "pad drop row-names", "For too few or too many fields."),
    _choice("--quotes", "backslash loose", "For quotes in a field that are not doubled."),
)
RAW_CSV = "raw csv"


def format_flags(command: Callable[..., Any]) -> Callable[..., Any]:
    """The command gets one `format`: 'json', 'csv', RAW_CSV, or None for a table."""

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
    def with_format(format: str | None, raw_csv: bool, **others: Any) -> Any:
        if raw_csv and format == "json":
            raise click.UsageError("--raw-csv prints CSV. Leave it out, or --json.")
        return command(format=RAW_CSV if raw_csv else format, **others)

    return with_format


def given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value not in (None, ())}
