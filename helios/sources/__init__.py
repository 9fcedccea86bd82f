"""Turns the records of users' own Kafka topics into updates. `reading.py` is the way in."""
