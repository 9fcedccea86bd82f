"""The log in one SQLite file. `log.py` is the way in."""
