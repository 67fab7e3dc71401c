"""The C kernels, if they were built. Each has a NumPy twin, which runs where they were not."""

import os
from importlib import import_module
from typing import Any

from duckcube.values.errors import CubeError


def _load() -> tuple[Any, str]:
    wanted = os.environ.get("DUCKCUBE_KERNELS", "")
    if wanted not in ("", "c", "numpy"):
        raise CubeError(f"DUCKCUBE_KERNELS cannot be {wanted!r}. Set it to c or numpy, or unset it.")
    if wanted == "numpy":
        return None, "NumPy kernels, as DUCKCUBE_KERNELS asks"
    try:
        module = import_module("duckcube.native._kernels")
    except ModuleNotFoundError:
        if wanted == "c":
            raise CubeError(
                "DUCKCUBE_KERNELS is c, but this copy was installed without its C kernels. "
                "Install it again with GCC or Clang and Python's headers at hand, or unset that."
            ) from None
        return None, "NumPy kernels, since the C ones were not built"
    return module, f"C kernels, {module.instruction_set()}"


# Read as `native.kernels` at each use, so that a test can run both kinds in one process.
kernels, description = _load()
