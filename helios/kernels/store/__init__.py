"""The kernels of `helios.store`: its writes and indexes, and the samples, walks and PageRank drawn from it."""
