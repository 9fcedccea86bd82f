"""Exports a model of the whole graph, cut at its aggregations."""
