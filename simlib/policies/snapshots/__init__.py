"""A user's callable by value. The same bytes are hashed for the cache, sent to workers and run."""
