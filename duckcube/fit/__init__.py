"""From rows to clusters, on arrays alone."""
