"""The sampling role: it folds updates into reservoirs, and publishes the changed rows to the shards that need them."""
