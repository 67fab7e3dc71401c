"""The scripts that create the macros, for each version of DuckDB."""

from pathlib import Path

from duckcube.values.text import built_in_calls

_WORKAROUNDS = {"before_1_5.sql": (1, 5), "before_2_0.sql": (2, 0)}


def release_of(version: str) -> tuple[int, ...]:
    return tuple(map(int, version.split(".")[:2]))


def macros_sql(version: str) -> str:
    """For a version such as 1.5.6. They work on later ones too, if more slowly."""
    names = ["macros.sql", *(name for name, mended in _WORKAROUNDS.items() if release_of(version) < mended)]
    names += ["since_2_0.sql"] * (release_of(version) >= (2, 0))
    return built_in_calls("\n".join(Path(__file__).with_name(name).read_text("utf-8") for name in names))
