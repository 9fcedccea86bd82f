"""The serving worker's routes, its OpenAPI document and the console."""
