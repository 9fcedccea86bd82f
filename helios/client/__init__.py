"""`Client`, `AsyncClient` and `Producer`. None of them loads Numba."""
