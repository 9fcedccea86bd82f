"""Helios on three Kafka nodes, which all of these tests share."""
