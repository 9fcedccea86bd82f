"""Turns records and columns into checked batches, the form in which every update travels."""
