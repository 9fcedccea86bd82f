"""`helios init`: profiles the first rows of a file, guesses what it holds, and drafts a graph file."""
