"""The HTTP server that every role shares: access checks, limits, errors, probes and metrics."""
