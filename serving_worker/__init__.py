"""The serving role: it keeps one shard's samples, and answers every HTTP route from them."""
