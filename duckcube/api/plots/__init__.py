"""Pictures of the data, drawn from a model."""

from duckcube.values.errors import CubeError

try:
    import matplotlib  # noqa: F401
except ImportError:
    raise CubeError(
        "Plotting needs matplotlib. In duckcube's checkout, run: pip install '.[plot]'."
    ) from None
