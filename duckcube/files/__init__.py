"""The one place that reads users' files. Start at `opening.py`."""

from duckcube.files.column_types import wanted_type
from duckcube.files.opening import OpenedFile, open_file, open_stream
from duckcube.files.options import ReadOptions, WantedColumns

__all__ = ["OpenedFile", "ReadOptions", "WantedColumns", "open_file", "open_stream", "wanted_type"]
