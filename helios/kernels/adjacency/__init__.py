"""Kernels for the trees that hold edges which can be deleted, replaced or expire. See docs/adjacency.md."""
