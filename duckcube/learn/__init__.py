"""What every summary is fitted with: the sample, the budget, bins, sums and tests."""
