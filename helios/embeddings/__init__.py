"""Keeps a model's output for every vertex up to date as a store changes."""
