cache:
  folder: data/teacher  # solutions of the slow methods; runs may share it
  threads: null  # null is all cores
  shard: null  # if set, only solve this share of cache.shards into the cache
  shards: 1
