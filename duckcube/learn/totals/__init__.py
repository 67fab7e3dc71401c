"""Exact totals: which groupings to count, counting them, and which to keep within the budget."""
