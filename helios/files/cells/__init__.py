"""Reads a column of cells as IDs, numbers, vectors or times, whatever format it came from."""
