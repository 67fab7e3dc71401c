"""What stands around and among a table's rows, and the ordinary files that only look like that."""

from datetime import date, datetime

import pytest
from saved_files import BODY, CLEAN, GERMAN, HEADER, ROWS, TYPES, refusal

from duckcube import CubeError

LINES = BODY.splitlines(keepends=True)
SPACED = """\
day units price shop country
2024-02-01 3 4.25 17 NA
2024-03-04 1250 0.5 NA Éire
2024-05-06 -2 1999.99 21 Peru
2024-07-08 40 12.5 17 Peru
"""
ALIGNED = """\
day         units    price  shop  country
2024-02-01      3     4.25    17  NA
2024-03-04   1250      0.5        Éire
2024-05-06     -2  1999.99    21  Peru
2024-07-08     40     12.5    17  Peru
"""
SECOND = "month,orders,refunds,visits,note\n2024-01-01,412,9,150,sale\n2024-02-01,388,4,138,none\n"


def numbered(text, number, header=""):
    first, *others = text.splitlines(keepends=True)
    return header + first + "".join(number.format(n) + line for n, line in enumerate(others, 1))


def with_rows(*extra):
    """CLEAN, with each (position, line) put among its rows."""
    lines = list(LINES)
    for position, line in reversed(extra):
        lines.insert(position, line + "\n")
    return HEADER + "".join(lines)


def drawn(frame, rule):
    header, *rows = (frame.format(line.replace(",", " | ")) + "\n" for line in CLEAN.splitlines())
    return header + rule + "\n" + "".join(rows)


RULE = "+-----+-----+-----+-----+-----+\n"
TWINS = {
    "spaces": SPACED,
    "spaces and quotes": SPACED.replace("Peru", '"Peru"').replace("day units", '"day" "units"'),
    "spaces around an empty field": CLEAN.replace(",", " "),
    "spaces and decimal commas": SPACED.replace(".", ","),
    "spaces below a title": "Sales of the year\n\n" + SPACED,
    "spaces below a commented header": "# " + SPACED,
    "spaces and row names": numbered(SPACED, "{} "),
    "uneven spaces": SPACED.replace(" ", "   "),
    "aligned": ALIGNED,
    "aligned with a rule": ALIGNED.replace(
        "country\n", "country\n----------  -----  -------  ----  -------\n"
    ),
    "aligned with thousands": ALIGNED.replace(" 1250", "1,250").replace(" 1999", "1,999"),
    "aligned with an index": numbered(ALIGNED, "{}  ", "   "),
    "aligned with tabs": SPACED.replace(" ", "\t").replace("day", "day\t").replace("\t3", "\t\t\t3"),
    "tabs among spaces": SPACED.replace(" 4", "\t\t4").replace(" 1", "\t1").replace("day ", "day\t"),
    "below a title of as many words": "/* sales of the year\nsource: the till\n*/\n" + ALIGNED,
    "a code fence": "Here it is:\n```csv\n" + CLEAN + "```\n",
    "Markdown": drawn("| {} |", "|:--|---|---|---|---|"),
    "psql": drawn(" {}", "-----+-----+-----+----+----") + "(4 rows)\n\n",
    "MySQL": RULE + drawn("| {} |", RULE.strip()) + RULE + "4 rows in set (0.01 sec)\n",
    "a box": "┌───┬───┐\n" + drawn("| {} |", "├───┼───┤").replace("|", "│") + "└───┴───┘\n",
    "row names": numbered(CLEAN, "{},"),
    "quoted row names": numbered(CLEAN.replace("day", '"day"'), '"{}7",'),
    "row names among semicolons": "Sales\n\n" + numbered(GERMAN, "{};"),
    "a line after every row": CLEAN.replace("\n", "\n\n"),
    "a repeated header below a gap": with_rows((2, "\n" + HEADER.strip())),
}


@pytest.mark.parametrize("name", TWINS)
def test_twin_of_the_clean_file(read, name):
    assert read(TWINS[name])[:2] == (TYPES, ROWS)


DROP, PAD, DROP_RAGGED = "--total-rows drop", "--ragged-rows pad", "--ragged-rows drop"
SETTLED = {
    "subtotals": (with_rows((2, ",1253,,,North Total"), (4, ",38,,,South Total")), "North Total", DROP),
    "one subtotal": (with_rows((4, ",38,,,Peru Total")), "Peru Total", DROP),
    "subtotals that start so": (
        with_rows((2, ",1253,,,Total north"), (4, ",38,,,Total south")),
        "north",
        DROP,
    ),
    "subtotals above": (
        with_rows((1, ",1250,,,Éire subtotal"), (2, ",38,,,Peru subtotal")),
        "Éire sub",
        DROP,
    ),
    "unlabelled subtotals": (with_rows((2, ",1253,4.75,,"), (4, ",38,2012.49,,")), "',1253", DROP),
    "subtotals named for the group": (with_rows((2, ",1253,,,North"), (4, ",38,,,Peru")), "North", DROP),
    "and a grand total": (with_rows((2, ",1253,,,a"), (4, ",38,,,b"), (4, ",1291,,,")), "',12", DROP),
    "a total on top": (with_rows((0, "Total,1291,2017.24,55,-")), "'Total", DROP),
    "an average": (CLEAN + "Average,322.75,504.31,,\n", "'Average", DROP),
    "a spaced total": (SPACED + "Total 1291\n", "line 6", DROP),
    "an aligned total": (ALIGNED + "Total        1291  2017.24\n", "'Total", DROP),
    "a padded footnote": (CLEAN + "Source: the till,,,,\n", "'Source", DROP),
    "a bare footnote": (CLEAN + "Figures are not final, and may change\n", "line 6", DROP),
    "a footnote of many commas": (CLEAN + "Note: a, b, c, d, e, f, g\n", "line 6", DROP),
    "a footnote in two cells": (CLEAN + "Exported:,2024-09-01,,,\n", "'Exported", DROP),
    "a footnote of two lines": (CLEAN + '"Note: in euros,\nnet",,,,\n', "'Note", DROP),
    "a footnote below text": (CLEAN + ",,,,* not audited\n", "audited", DROP),
    "a total and footnotes": (CLEAN + ",1291,,,\n\n(1) in euros,,,,\nDraft,,,,\n", "euros|Draft", DROP),
    "an aligned footnote": (ALIGNED + "\nSource: the till\n", "line 7", DROP),
    "a bare word": (CLEAN + "Provisional\n", "line 6", DROP),
    "a count": (CLEAN + "Count,4,,,\n", "'Count", DROP),
    "a heading": (with_rows((2, "Second quarter,,,,")), "'Second quarter", DROP),
    "a second table": (CLEAN + "\n" + SECOND, "second table starts at line 7", "--last-line 5"),
    "right below": (CLEAN + SECOND, "second table starts at line 6", "--last-line 5"),
    "with a title": (CLEAN + ",,,,\nVisits,,,,\n" + SECOND, "starts at line 7", "--last-line 5"),
    "narrower": (CLEAN + "\nshop,town\n17,Lima\n21,Cusco\n", "starts at line 7", "--last-line 5"),
    "wider": (CLEAN + "\na,b,c,d,e,f\n1,2,3,4,5,6\n", "starts at line 7", "--last-line 5"),
    "of years": (CLEAN + "\nland,2021,2022,2023,2024\nPeru,1,2,3,4\n", "at line 7", "--last-line 5"),
    "of the same header": (CLEAN + "\nBudget\n" + CLEAN, "starts at line 7", "--last-line 5"),
    "spaced": (SPACED + "\n" + SECOND.replace(",", " "), "starts at line 7", "--last-line 5"),
    "the second of two": (SECOND + "\n" + CLEAN, "starts at line 5", "--skip 4"),
    "a long line": (with_rows((1, "2024-08-09,1,250,2.5,17,Peru")), "line 3 .*6 fields", DROP_RAGGED),
    "a lost field": (with_rows((1, "2024-08-09,1,2.5,Peru")), "line 3 .*4 fields", DROP_RAGGED),
    "a cut line": (CLEAN + "2024-08-09,1", "cut short: line 6", DROP_RAGGED),
    "a cut quote": (CLEAN + '2024-08-09,1,2.5,17,"Pe', "cut short", "--last-line 5"),
}


@pytest.mark.parametrize("name", SETTLED)
def test_the_flag_that_a_refusal_names_reads_the_file(read, name):
    content, cause, flag = SETTLED[name]
    assert read(content, **refusal(read, content, f"({cause})", flag))[:2] == (TYPES, ROWS)


OTHER_ROWS = {
    "one short row": ("a,b,c\n1,2,3\n4,5\n", "line 3", PAD, [(1, 2, 3), (4, 5, None)]),
    "short among spaces": (
        "a b c\n1 2 3\n4 5\n6 7\n8 9 0\n1 1 1\n",
        "line 3",
        PAD,
        [(1, 2, 3), (4, 5, None), (6, 7, None), (8, 9, 0), (1, 1, 1)],
    ),
    "a spare field": ("a,b\n1,2\n3,4,x\n5,6\n", "line 3", PAD, [(1, 2, None), (3, 4, "x"), (5, 6, None)]),
    "no last name": ("id,n\n1,4,25\n2,8,5\n", "as most rows do", PAD, [(1, 4, 25), (2, 8, 5)]),
    "no first name": ("a,b\nx,4,2\ny,8,5\n", "line 2", "--ragged-rows row-names", [("x", 4, 2), ("y", 8, 5)]),
    "backslashes": ('n,s\n1,"a \\"b\\", c"\n', "line 2 .*quote", "--quotes backslash", [(1, 'a "b", c')]),
    "loose quotes": (
        'n,s\n1,"Big" Joe\n2,"a, b"\n3,"open\n4,"a "b" c"\n',
        "line 2 .*quote",
        "--quotes loose",
        [(1, '"Big" Joe'), (2, "a, b"), (3, '"open'), (4, 'a "b" c')],
    ),
    "two columns": (
        "pet age\nRex 3\nTom 12\n",
        "one column or two",
        "--delimiter space",
        [("Rex", 3), ("Tom", 12)],
    ),
    "or one": ("pet age\nRex 3\nTom 12\n", "one column or two", "--delimiter tab", [("Rex 3",), ("Tom 12",)]),
    "one table after all": (
        "a,b\n1,2\nx,y\n3,4\n",
        "line 3",
        "--last-line 0",
        [("1", "2"), ("x", "y"), ("3", "4")],
    ),
    "full subtotals": (
        "land,n\nLima,2\nCusco,3\nPeru Total,5\nOslo,4\nBergen,7\nNorway Total,11\nAll Total,16\n",
        "Peru Total",
        DROP,
        [("Lima", 2), ("Cusco", 3), ("Oslo", 4), ("Bergen", 7)],
    ),
    "totals in a later column": (
        "year,sex,n\n2023,f,2\n2023,m,3\n2023,Total,5\n2024,f,4\n2024,m,7\n2024,Total,11\n",
        "2023,Total",
        DROP,
        [(2023, "f", 2), (2023, "m", 3), (2024, "f", 4), (2024, "m", 7)],
    ),
    "a total of rates": (
        "land,r\nPeru,1.5\nChad,2.5\nTotal,2.1\n",
        "Total",
        DROP,
        [("Peru", 1.5), ("Chad", 2.5)],
    ),
    "a sentence": (
        "land,n\nPeru,1\nChad,2\nFigures are not final,\n",
        "Figures",
        DROP,
        [("Peru", 1), ("Chad", 2)],
    ),
    "a phrase": ("land,n\n" + "Peru,1\n" * 10 + "Draft figures,\n", "Draft", DROP, [("Peru", 1)] * 10),
    **{
        note: ("land,a,b\n" + "Peru,1,2\n" * 10 + f"{note},,\n", note, DROP, [("Peru", 1, 2)] * 10)
        for note in ("Confidential", "Page 1 of 1", "https://example.org")
    },
    "commas in one column": (
        "s\na\nb\nc, d\ne\nf\n",
        "line 4",
        "--delimiter tab",
        [(s,) for s in ("a", "b", "c, d", "e", "f")],
    ),
    "below one column": ("n\n1\n2\nSource: the till\n", "Source", DROP, [(1,), (2,)]),
    "a note that is data": (
        "s,n\na,1\nNote: b,\n",
        "Note",
        "--total-rows keep",
        [("a", 1), ("Note: b", None)],
    ),
}


@pytest.mark.parametrize("name", OTHER_ROWS)
def test_so_it_does_for_other_tables(read, name):
    content, cause, flag, rows = OTHER_ROWS[name]
    assert read(content, **refusal(read, content, cause, flag))[1] == rows


ORDINARY = {
    "a firm named Total": ("firm,n\nShell,10\nTotal,12\nBP,9\n", [("Shell", 10), ("Total", 12), ("BP", 9)]),
    "in the last row": (
        "firm,land,n\nBP,UK,9\nEni,Italy,5\nTotal,France,8\n",
        [("BP", "UK", 9), ("Eni", "Italy", 5), ("Total", "France", 8)],
    ),
    "in a later column": (
        "n,loss\n1,Partial\n9,Total\n3,None\n",
        [(1, "Partial"), (9, "Total"), (3, "None")],
    ),
    "Totally": ("s,n\nFairly,1\nQuite,2\nTotally,\n", [("Fairly", 1), ("Quite", 2), ("Totally", None)]),
    "a film": (
        "s,a,b\nUp,1,2\nTotal Recall,,5\nHer,3,4\n",
        [("Up", 1, 2), ("Total Recall", None, 5), ("Her", 3, 4)],
    ),
    "total in every row": ("n,s,x\n1,births total,\n2,births total,5\n3,births total,\n", None),
    "a sparse last row": ("s,a,b\nPeru,1,2\nSri Lanka,,\n", [("Peru", 1, 2), ("Sri Lanka", None, None)]),
    "a known label alone": ("s,a,b\n" + "Peru,1,2\n" * 10 + "Peru,,\n", None),
    "a new name among others": (
        "s,a,b\n" + "".join(f"{s}land,1,2\n" for s in "ABCDEFGHIJK") + "Chad,,\n",
        None,
    ),
    "a drawing in a field": (
        'n,s\n1,"see\n```\n|a|b|\n|---|---|\n```"\n',
        [(1, "see\n```\n|a|b|\n|---|---|\n```")],
    ),
    "dashes for missing values": ("a|b\n--|--\n1|2\n", [(None, None), (1, 2)]),
    "tabs around empty fields": ("a\tb\tc\n1\t\t3\n4\t5\n6\t7\n", [(1, None, 3), (4, 5, None), (6, 7, None)]),
    "a short phrase": ("s,n\nBeer,1\nRed wine,\n", [("Beer", 1), ("Red wine", None)]),
    "a long name": ("s,n\nPeru,1\nSaint Vincent and the Grenadines,\n", None),
    "remarks as data": ("s,n\nit was too cold,1\nwould buy it again,\n", None),
    "half the rows have a gap": ("s,n\n" + "a,1\n,1\n" * 6, None),
    "words among figures": (
        "a,b,s\n1,2,x\nfew,many,x\n3,4,y\n",
        [("1", "2", "x"), ("few", "many", "x"), ("3", "4", "y")],
    ),
    "one word among figures": ("s,n\na,1\nname,count\nc,3\n", [("a", "1"), ("name", "count"), ("c", "3")]),
    "groups set apart": ("s,t\na,b\nc,d\n\ne,f\ng,h\n", [("a", "b"), ("c", "d"), ("e", "f"), ("g", "h")]),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_file_raises_no_alarm(read, name):
    content, expected = ORDINARY[name]
    rows = read(content)[1]
    assert rows == expected if expected else len(rows) == content.count("\n") - 1


@pytest.mark.parametrize(
    "lines",
    [
        ["full name", "Ann Lee", "Bo Chan"],
        ["address", "12 Main Street", "14 High Road", "3 Old Lane", "9 New Way"],
        ["street address", "1 Main Street", "2 High Road", "3 Old Lane"],
        ["home street address", "12 Main Street", "14 High Road"],
        ["meeting room", "Room 1", "Room 2"],
        ["product name", "Widget 1", "Gadget 2"],
        ["sales month", "Jan 2024", "Feb 2024"],
        ["net weight", "4 kg", "5 kg"],
        ["phone number", "555 0100", "555 0199"],
        ["what they said", "it was  fine", "too cold for 2 of us", "never again"],
    ],
    ids=lambda lines: lines[0],
)
def test_one_column_of_text_keeps_its_spaces(read, lines):
    assert read("\n".join(lines))[:2] == ({lines[0]: "VARCHAR"}, [(line,) for line in lines[1:]])


def test_so_does_one_column_of_figures(read):
    assert read("sold at\n2024-01-02 10:00:00\n")[1] == [(datetime(2024, 1, 2, 10),)]
    assert read("date of birth\n31 Jan 1990\n")[1] == [(date(1990, 1, 31),)]
    assert read("net sales\n1 250\n12 000\n")[1] == [(1250,), (12000,)]


@pytest.mark.parametrize(
    "content",
    [
        'town n "unit price"\n"La Paz" 1 2.5\nLima NA 3.5\n"San Juan" 3 4.5\n',
        "town      n  unit price\nLa Paz    1         2.5\nLima                3.5\n"
        "San Juan  3         4.5\n",
        "    town  n unit price\n  La Paz  1        2.5\n    Lima           3.5\nSan Juan  3        4.5\n",
        'town n "unit price"\nLa Paz 1 2.5\nLima NA 3.5\nSan Juan 3 4.5\n',
    ],
)
def test_spaces_inside_the_cells_of_a_spaced_table(read, content):
    types = {"town": "VARCHAR", "n": "BIGINT", "unit price": "DOUBLE"}
    assert read(content)[:2] == (types, [("La Paz", 1, 2.5), ("Lima", None, 3.5), ("San Juan", 3, 4.5)])


def test_a_first_word_that_few_labels_have_is_no_row_name(read):
    content = "    lands   n    x\n     Chad 100  1.5\nSri Lanka   2 12.5\nSri Lanka   3  2.5\n"
    assert read(content)[1] == [("Chad", 100, 1.5), ("Sri Lanka", 2, 12.5), ("Sri Lanka", 3, 2.5)]


def test_a_space_in_a_file_of_commas_and_no_header_separates_nothing(read):
    assert read("2024-01-02 10:00:00,5,7\n" * 2)[1] == [(datetime(2024, 1, 2, 10), 5, 7)] * 2


def test_other_spaced_tables(read):
    assert read("1.5e+00 2.5e+00\n3.5e+00 4.5e+00\n")[1] == [(1.5, 2.5), (3.5, 4.5)]
    assert read("at n x\n2024-01-02 10:00:00 1 2.5\n")[1] == [(datetime(2024, 1, 2, 10), 1, 2.5)]
    assert (1, None, "La Paz") in read("n x town\n1  La Paz\n2 2.5 Lima\n3 4.5 San Juan\n")[1]
    assert read("town    land\nLa Paz  Bolivia\n")[1] == [("La Paz", "Bolivia")]
    assert read("first last\nAnn Lee\n", delimiter="space")[1] == [("Ann", "Lee")]


def test_rows_that_leave_out_their_empty_last_fields(read):
    _, rows, notes = read("s,a,b\nx,1\ny,2,3\nz,4\nw,5")
    assert rows == [("x", 1, None), ("y", 2, 3), ("z", 4, None), ("w", 5, None)]
    assert "padded 3 rows" in notes
    with pytest.raises(CubeError, match="cut short: line 5"):
        read("a,b,c\n1,1\n2,2,3\n3,4\n4")
    assert read("s,a,b\nx,1\ny,2,3\nz,4\nw,5,6,7\n", ragged_rows="drop")[1] == [
        ("x", 1, None),
        ("y", 2, 3),
        ("z", 4, None),
    ]


def test_row_names_that_are_more_than_numbering_are_kept(read):
    types, rows, _ = read("mpg\tcyl\nFiat 128\t32.4\t4\nValiant\t18.1\t6\n")
    assert (list(types), rows) == (["row_names", "mpg", "cyl"], [("Fiat 128", 32.4, 4), ("Valiant", 18.1, 6)])
    assert read('"gdp"\n"1990",5\n"1991",6\n', skip=0, delimiter=",")[1] == [(1990, 5), (1991, 6)]


@pytest.mark.parametrize("second", [SECOND, "shop,town\n17,Lima\n21,Cusco\n"])
def test_a_second_table_far_down(read, second):
    """Below the 10,000 lines that are always searched."""
    with pytest.raises(CubeError, match="second table starts at line 10403"):
        read(HEADER + BODY * 2600 + "\n" + second)
