"""One shard's rows in memory and RocksDB, the follower that keeps them fresh, and the queries that read them."""
