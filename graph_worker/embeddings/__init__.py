"""Runs the models of the whole graph, and gives out their outputs."""
