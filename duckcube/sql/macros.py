"""The scripts that create the macros, for each version of DuckDB."""

from pathlib import Path

_WORKAROUNDS = {"before_1_5.sql": (1, 5), "before_2_0.sql": (2, 0)}


def release_of(version: str) -> tuple[int, ...]:
    return tuple(map(int, version.split(".")[:2]))


def macro_scripts(version: str) -> list[Path]:
    """For a version such as 1.5.6. They work on later ones too, if more slowly."""
    names = ["macros.sql", *(name for name, mended in _WORKAROUNDS.items() if release_of(version) < mended)]
    return [Path(__file__).with_name(name) for name in names]


def macros_sql(version: str) -> str:
    return "\n".join(script.read_text(encoding="utf-8") for script in macro_scripts(version))
