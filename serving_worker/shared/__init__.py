"""The memory that a worker's keeper writes and its readers map: tables of rows, a directory of them, and counts."""
