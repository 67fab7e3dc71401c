"""The one place that reads users' files. Start at `opening.py`."""
