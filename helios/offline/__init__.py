"""`helios.Graph`: the whole history of a graph in one process, sampled as of any time."""
