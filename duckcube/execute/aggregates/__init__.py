"""The aggregates that a model answers, behind one interface. `kinds` lists them."""
