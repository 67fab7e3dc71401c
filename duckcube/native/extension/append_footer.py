"""Make a shared library a DuckDB extension: python append_footer.py LIBRARY EXTENSION VERSION

DuckDB reads eight fields of 32 bytes, last first, and a signature of 256 from the end of the file.
"""

import platform
import sys
import sysconfig
from pathlib import Path

library, extension, version = sys.argv[1:]
system = {"darwin": "osx"}.get(sys.platform, sys.platform.rstrip("0123456789"))
machine = {"x86_64": "amd64", "aarch64": "arm64"}.get(platform.machine(), platform.machine())
libc = "_musl" if "musl" in str(sysconfig.get_config_var("HOST_GNU_TYPE")) else ""
fields = ["4", f"{system}_{machine}{libc}", "v1.2.0", version, "C_STRUCT", "", "", ""]
footer = b"".join(field.encode().ljust(32, b"\0") for field in reversed(fields)) + bytes(256)
Path(extension).write_bytes(Path(library).read_bytes() + footer)
