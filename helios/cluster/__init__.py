"""What the roles agree on: topics, changes to the catalog, where updates are placed, heartbeats and status."""
