"""Stamps, which tell without a scan that a table's rows are as they were; and the censuses kept under them.

A stamp is what the file system says of the files that hold the rows. DuckDB itself has nothing of the kind.
Its storage report misses an UPDATE that a checkpoint has folded in, and takes as long as a census. So a table
in memory has no stamp.
"""

import json
import os
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from glob import iglob
from hashlib import sha256
from os.path import expanduser
from pathlib import Path
from typing import NamedTuple

from cachetools import LRUCache
from platformdirs import user_cache_path

from duckcube.model.census import Census, TablePiece
from duckcube.plan.catalog import qualified
from duckcube.plan.origins import Origin
from duckcube.values.disk import temporary_folder
from duckcube.values.errors import CubeError
from duckcube.values.text import built_in_calls, sql_name, sql_texts

# A file gives no stamp until it has been still for so long before the transaction began. That allows for the
# steps of its clock, which may be whole seconds, and for a commit that is in the log and not yet in sight.
STILL_MICROSECONDS, STILL_FILE_MICROSECONDS = 2_000_000, 50_000
LEAST_SAVED_ROWS = 1_000_000  # a census of fewer takes milliseconds, and is not worth a file
_LOGS = (".wal", ".wal.checkpoint", ".wal.recovery")
_IS_UNCOMMITTED = "rowid >= 36028797018960000"  # where DuckDB numbers a transaction's own rows from
_lock = threading.Lock()
_censuses = LRUCache[str, dict[str, Census]](256)  # by a table's `key`, and then by stamp


class FileStatus(NamedTuple):
    device: int
    inode: int
    size: int
    written: int  # in nanoseconds, as is the next
    changed: int  # in any way, as by a move. No program can set this


Statuses = dict[str, FileStatus | None]  # by path


def signs_sql(origin: Origin) -> str:
    """What only the caller's statement can tell of a table: lists of text that begin with their kind.

    They are one subquery, since each more would take longer to plan than all of them take to run.
    """
    signs = []
    if origin.files:
        listed = f"read_blob([{sql_texts(origin.files)}])"
        signs.append(f"['file', filename, size::VARCHAR, epoch_us(last_modified)::VARCHAR] FROM {listed}")
    if names := sql_texts(sorted({own[0] for own in origin.tables})):
        signs += [
            f"['path', database_name, path] FROM duckdb_databases() WHERE database_name IN ({names})",
            "['log', database_name, wal_size] FROM pragma_database_size()",
            # Whatever a transaction has updated, deleted or created takes such memory. Its new rows do not.
            "['write'] FROM duckdb_memory() WHERE tag = 'TRANSACTION' "
            "AND memory_usage_bytes + temporary_storage_bytes > 0",
        ]
    for table in map(qualified, origin.tables):
        signs.append(f"['write'] FROM {table} WHERE {_IS_UNCOMMITTED} HAVING count(*) > 0")
    if not signs:
        return "[]"
    signs.append("['began', epoch_us(now())::VARCHAR]")
    if origin.entry and origin.declared:
        signs.append(_hidden_sql(origin))
    return built_in_calls(f"(SELECT list(#1) FROM (SELECT {' UNION ALL SELECT '.join(signs)}))")


def _hidden_sql(origin: Origin) -> str:
    """By a CTE of the calling statement, which no probe sees. A name with its schema then finds a decoy."""
    schema, *inner = names = [*(origin.entry or ())[-2:], origin.columns[0].name]
    decoy = "".join(f"{{{sql_name(name)}: " for name in inner) + "NULL::BIT" + "}" * len(inner)
    return f"""
        ['hidden'] FROM (SELECT {decoy} AS {sql_name(schema)}), {qualified(origin.path)} WHERE false
        HAVING typeof(any_value({qualified(names)})) = 'BIT'
    """


class Stamps:
    """A table's pieces at one moment, each with its census if that is known."""

    def __init__(self, recipe: str, listed: Sequence[Sequence[str]]) -> None:
        signs = defaultdict[str, list[list[str]]](list)
        for kind, *own in listed:
            signs[kind].append(own)
        self.began, self.statuses = max((int(own) for (own,) in signs["began"]), default=0), Statuses()
        if signs["file"] and not signs["hidden"]:
            place, pieces = "", [self._file(*own) for own in signs["file"]]
        else:
            logs, paths = {own[0]: own[1] for own in signs["log"]}, sorted(signs["path"])
            stamps = [self._database(path, logs.get(name, "")) for name, path in paths]
            is_settled = stamps and all(stamps) and not (signs["write"] or signs["hidden"])
            place, pieces = str(paths), [TablePiece("", None, str(stamps) if is_settled else None)]
        self.key = sha256(f"{place} {recipe}".encode(errors="replace")).hexdigest()
        known = _recalled(self.key, {piece.stamp for piece in pieces if piece.stamp})
        self.pieces = [piece._replace(census=known.get(piece.stamp or "")) for piece in pieces]

    def _file(self, name: str, size: str, modified: str) -> TablePiece:
        """One that is not on this machine has only what DuckDB tells of it."""
        written = changed = int(modified)
        stamp, own = f"{name} {size} {written}", file_status(name)
        if own and (own.size, own.written // 1000) == (int(size), written):
            stamp, changed, self.statuses[name] = f"{name} {[*own]}", own.changed // 1000, own
        still = STILL_FILE_MICROSECONDS if changed % 1_000_000 else STILL_MICROSECONDS
        return TablePiece(name, None, stamp if 0 < changed < self.began - still else None, (written, changed))

    def _database(self, path: str | None, logged: str) -> str | None:
        statuses = {path + ending: file_status(path + ending) for ending in ("", *_LOGS)} if path else {}
        own, *logs = statuses.values() or [None]
        # Under RECOVERY_MODE no_wal_writes, a log has a size and no file.
        if not own or not (logged.startswith("0 ") or any(logs)):
            return None
        self.statuses |= statuses
        changed = max(status.changed for status in (own, *logs) if status) // 1000
        is_still = changed < self.began - STILL_MICROSECONDS
        return json.dumps([statuses, logged]) if is_still and _is_open(own) else None


def file_status(path: str | Path | int) -> FileStatus | None:
    """A database is never opened, since closing it again would release DuckDB's lock."""
    try:
        own = os.stat(path)
    except (OSError, ValueError):
        return None
    return FileStatus(own.st_dev, own.st_ino, own.st_size, own.st_mtime_ns, own.st_ctime_ns)


def are_unchanged(statuses: Statuses, globs: Sequence[str]) -> bool:
    """Whether those files are, and the globs have no others. It needs no statement."""
    found = (path for own in globs for path in iglob(expanduser(own), recursive=True, include_hidden=True))
    if not all(path in statuses or os.path.isdir(path) for path in found):
        return False
    return all(file_status(path) == own for path, own in statuses.items())


def _is_open(status: FileStatus) -> bool:
    """Another database may have been moved to the path of the one that DuckDB reads, except on Windows."""
    return os.name == "nt" or any(own and own[:2] == status[:2] for own in map(file_status, _descriptors()))


def _descriptors() -> Iterator[int | Path]:
    """This process's, and then those of a client whose extension it serves."""
    with suppress(OSError):
        yield from map(int, os.listdir("/dev/fd"))
        yield from Path(f"/proc/{os.getppid()}/fd").iterdir()


def _saved_at(key: str) -> Path:
    return user_cache_path("duckcube") / f"{key}.json"


def _recalled(key: str, stamps: set[str]) -> dict[str, Census]:
    with _lock:
        known = _censuses.get(key, {})
    if not stamps <= known.keys():
        with suppress(OSError, ValueError, TypeError):
            known = {stamp: Census(*own) for stamp, own in json.loads(_saved_at(key).read_bytes())} | known
        with _lock:
            _censuses[key] = known
    return known


def remember(key: str, pieces: Sequence[TablePiece]) -> None:
    """For other processes too, if the folder for caches can be written."""
    known = {piece.stamp: piece.census for piece in pieces if piece.stamp and piece.census}
    with _lock:
        is_new, _censuses[key] = known != _censuses.get(key), known
    if is_new and Census.of_all(known.values()).rows >= LEAST_SAVED_ROWS:
        with suppress(OSError, CubeError):
            (target := _saved_at(key)).parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with temporary_folder(target.parent) as folder:
                (folder / "draft").write_text(json.dumps(list(known.items())))
                (folder / "draft").replace(target)
