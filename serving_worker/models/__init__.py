"""Runs exported models on samples."""
