"""From a source to a part. `pipeline` is the whole fit."""
