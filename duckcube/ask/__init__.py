"""From a model and ranges to answers, on arrays alone."""
