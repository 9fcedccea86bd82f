"""Compiles the kernels on a first start: those that the graph needs, once for the machine, on every core."""
