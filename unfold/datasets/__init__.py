"""Where instances come from, and the cache of their slow solutions."""
