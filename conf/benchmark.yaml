# Takes 20 to 40 minutes. Keep the machine idle meanwhile.
defaults:
  - _self_
  - hard

output: runs/benchmark
only: null  # some of [methods,headline,sweeps,rivals,scenarios,slot,tracking,kernel,cvxpy,sizes,
# downlink,pymanopt,formulations,iterations,pilots,files,processes]
seconds: 2.0  # spent on each measurement, at the least
draws: 64  # of the paper's setting
downlinks: 32  # draws for the formulations
instances: 2000  # for the headline, and in the smaller file; the larger has ten times as many
