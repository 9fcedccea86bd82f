"""A reader for each file format. All of them give a heading and then blocks of rows."""
