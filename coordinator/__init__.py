"""The coordinator role: it owns the catalog, runs barriers and query changes, trims the log and reports status."""
