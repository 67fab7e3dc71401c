"""The script that creates the macros."""

from pathlib import Path

from duckcube.values.text import built_in_calls


def macros_sql() -> str:
    return built_in_calls(Path(__file__).with_name("macros.sql").read_text("utf-8"))
