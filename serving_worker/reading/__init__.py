"""A reader: it has the worker's port, answers samples from shared memory, and passes all else to the keeper."""
