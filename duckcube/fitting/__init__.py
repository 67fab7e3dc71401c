"""From a source to a model's parts. `pipeline` is the whole fit, and the others feed it."""
