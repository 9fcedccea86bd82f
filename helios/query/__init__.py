"""Parses a query, checks it against a schema, and plans its hops."""
