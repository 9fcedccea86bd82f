"""The loops that keep aggregates and outputs up to date."""
