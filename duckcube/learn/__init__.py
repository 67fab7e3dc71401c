"""From rows to a model, on arrays alone. `pipeline` is the whole fit."""
