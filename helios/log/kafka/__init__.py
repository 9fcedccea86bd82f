"""The log on Apache Kafka. `log.py` is the way in."""
