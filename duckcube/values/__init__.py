"""SQL types to arrays and back: columns, keys and lattices. Imports nothing else of ours."""
