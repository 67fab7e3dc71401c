"""`duckcube duckdb` and `duckcube extension`: the extension, loaded in the stock shell or any client."""

import os
import re
import shutil
import signal
import subprocess
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn

from duckcube import native
from duckcube.sql.register import macros_sql
from duckcube.values.errors import CubeError, CubeWarning
from duckcube.values.text import brief, sql_text

# The shell's options that take a value, which may itself look like an option.
_WITH_VALUE = {"c", "s", "cmd", "f", "init", "newline", "nullvalue", "separator", "storage-version"}
_WITH_VALUE |= {"format-file", "manual"}

FILE = "duckcube.duckdb_extension"
INSTEAD = (
    "`duckcube shell` has every function without it, and `duckcube install` stores three for the stock shell."
)


def _extension_path() -> Path:
    for folder in native.__path__:  # an editable install has two
        if (path := Path(folder, FILE)).is_file():
            return path.absolute()
    raise CubeError(f"This copy was installed without a C compiler, so it has no extension. {INSTEAD}")


def _load_sql() -> str:
    return f"LOAD {sql_text(str(_extension_path()))};"


def script_for_any_client() -> str:
    lines = [
        "-- Open the database with allow_unsigned_extensions = true, and run this on each connection.",
        "-- It writes nothing to the database.",
    ]
    if not _finds_its_python():
        lines.append(f"-- First set the environment variable DUCKCUBE_PYTHON to {sys.executable!r}.")
    return "\n".join([*lines, _load_sql(), "", macros_sql()])


def _finds_its_python() -> bool:
    """As `find_command` in native/extension/child.c looks for it."""
    return any((prefix / "bin" / "duckcube").is_file() for prefix in _extension_path().parents[5:6])


def become_shell(arguments: Sequence[str]) -> NoReturn:
    """This process becomes the user's own shell, with the extension loaded."""
    load, program = _load_sql(), shutil.which("duckdb")
    if not program:
        raise CubeError(
            f"There is no `duckdb` on the PATH. Install it, as with `pip install duckdb-cli`. {INSTEAD}"
        )
    others, own_start = _without_start_file(arguments)
    _require_loading(program, load)
    # Ours run first, so that the user's start-up file can call them, and its .timer or .echo spares them.
    first = [load, macros_sql(), *([f".read {_quoted(own_start)}"] if own_start else [])]
    commands = [word for each in first for word in ("-cmd", each)]
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, and the shell would inherit that
    environment = os.environ | {"DUCKCUBE_PYTHON": sys.executable}
    os.execve(program, [program, "-unsigned", "-no-init", *commands, *others], environment)


def _require_loading(program: str, load: str) -> None:
    done = subprocess.run(
        [program, "-unsigned", "-init", os.devnull, "-csv", "-c", f"{load} SELECT version()"],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        errors="replace",
        env=os.environ | {"DUCKCUBE_TRIAL": "1"},
    )
    found = re.search(r"^v(\d+\.\d+)", done.stdout, re.MULTILINE)
    if done.returncode or not found:
        cause = brief(done.stderr.strip().partition("\n")[0], 300).rstrip(".") or "it gave no version"
        raise CubeError(f"{program} cannot load duckcube's extension ({cause}). {INSTEAD}")
    if int(found[1].partition(".")[0]) < 2:
        raise CubeError(f"{program} is DuckDB {found[1]}, and the extension needs 2.0 or later. {INSTEAD}")
    if not (ours := version("duckdb")).startswith(f"{found[1]}."):
        warnings.warn(
            f"This shell is DuckDB {found[1]}, but conditions and queries are read as Python's DuckDB {ours} "
            "reads them. Install the same version of both.",
            CubeWarning,
            stacklevel=2,
        )


def _without_start_file(arguments: Sequence[str]) -> tuple[list[str], str | None]:
    """And the start-up file that the shell would have read."""
    usual = Path(os.path.expanduser("~/.duckdbrc"))
    others, start, is_skipped, words = [], str(usual) if usual.is_file() else None, False, iter(arguments)
    for word in words:
        option = word.removeprefix("-").removeprefix("-") if word.startswith("-") else None
        value = [each] if option in _WITH_VALUE and (each := next(words, None)) is not None else []
        if option == "safe":
            raise CubeError(f"-safe forbids loading an extension. Leave it out. {INSTEAD}")
        if option == "init" and value:
            start = value[0]
        elif option == "no-init":
            is_skipped = True
        else:
            others += [word, *value]
    return others, None if is_skipped else start


def _quoted(path: str) -> str:
    """As an argument of a dot command, which takes C's escapes."""
    return '"' + re.sub(r'[\\"\x00-\x1f]', lambda found: f"\\{ord(found[0]):03o}", path) + '"'
