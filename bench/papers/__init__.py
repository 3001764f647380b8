"""The experiments of the five papers. `python -m bench.papers` runs them."""
