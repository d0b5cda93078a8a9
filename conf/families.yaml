# Examples:
#   unfold families
#   unfold families "models=[runs/my-run]" families=60
# The default takes about a quarter of an hour, nearly all for search, whose designs are cached.
defaults:
  - _self_
  - cache
  - style

output: runs/families
models: [unfolded, unfolded_fast]  # shipped names, runs' folders or model files
layer: null  # the class of a model's custom layer
families: 305  # the first 305 give every pair of options with every kind of channel
draws: 12  # of each family
seed: 0
listed: 5  # how many of each model's worst families are printed
