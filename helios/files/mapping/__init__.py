"""Decides which column holds which field, and turns rows into checked batches."""
