"""How a record stands to the earlier ones of its edge or vertex. It does not import Numba."""

BY_CONTENT = 0
"""It is left alone."""
LATER_WINS = 1
"""It wins a tie, and loses to a record with a later time."""
IN_ORDER = 2
"""It wins over the records before it and loses to those after it, whatever their times."""
FOLLOWS = 3
"""The same, and it takes its time from the record before it, if there is one."""
