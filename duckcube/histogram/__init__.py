"""Fitting the default density: growing its subclusters, and choosing their knots and correlations."""
