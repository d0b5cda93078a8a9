# Trains every variant with every seed, which takes about 40 minutes. A second call resumes,
# and trains again whatever other settings or other code have trained.
defaults:
  - _self_
  - cache

output: runs/ablation
only: null  # some of the variants
seeds: [0, 1, 2]
draws: 128  # test draws of each scenario
base: [mixture=plain, trainer.steps=200, trainer.validate_every=200]  # settings of `unfold train`
variants:  # further settings
  full: []
  rate_loss_only: [loss=rate]
  teacher_loss_only: [loss=teacher]
  step_sizes_only: ["optimizer.learn=[*_step,*momentum,*.curvature,*.damping,*.margin]"]
  penalty_schedule_only: ["optimizer.learn=[*.rho,*.tau,*.kappa]"]
  no_controller: ["optimizer.learn=[*.table.*]"]
  no_dual: [model.dual=false]
  layers_4: [model.layers=4, "model.prune=[[2,2],[3,1]]"]
  layers_16: [model.layers=16]
  branches_1: [model.branches=1]
  no_pruning: ["model.prune=[]"]
tests:  # changes to the paper's scenario
  paper: {}
  strong_si: {si_dB: -90.0}
  six_users: {K: 6}
  large_ris: {M: 400}
