"""What a model is. Imports nothing else of ours."""
