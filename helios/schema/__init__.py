"""A graph's vertex types, edge types and features, and the edits that a stored graph can take."""
