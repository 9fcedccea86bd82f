"""Reads users' data files. `load` opens `sources`, splits them by `formats`, reads their `cells`, and
turns rows into updates by a `mapping`. `drafting` writes a graph file from them.
"""
