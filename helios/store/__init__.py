"""Whole edge types in order of time, for `helios.Graph` and the graph workers, and the answers drawn from them."""
