# Examples:
#   unfold optima
#   unfold optima method=slsqp families=31 most_users=4
output: runs/optima.md
method: unfolded  # unfolded, search or slsqp
network: null  # a run's folder or a model file, in place of the shipped network
families: 310  # every 31 give each way of writing once
draws: 2  # of each family
most_users: 32
seed: 0
listed: 5  # how many of the worst families are printed
threads: null  # null is all cores
