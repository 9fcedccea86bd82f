"""Numba functions over flat arrays: all the work that is done for each edge. They check no bounds."""
