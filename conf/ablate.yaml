# Trains each chosen variant with every seed, which takes about an hour on one core. A second
# call resumes, and trains again whatever other settings or other code have trained.
defaults:
  - _self_
  - cache
  - hard
  - study: null  # wmmse_pdd takes the paper's network in place of the default one

output: runs/ablation
only:  # some of the variants; null is all
  - full
  - constant
  - constant_patient
  - no_memory
  - no_dual
  - penalty_not_learned
  - with_teacher
seeds: [0, 1, 2]
draws: 64  # test draws of each scenario
base:  # settings of `unfold train`
  - experiment=unfolded
  - loss.work_cost=0.002
  - loss.judged_batches=0
  - optimizer.lr=0.03
  - trainer.steps=500
  - trainer.validate_every=500
  - trainer.validation_instances=48
  - trainer.threads=1
variants:  # further settings
  full: []
  constant: ["optimizer.learn=[*.constant.*]"]
  constant_patient: ["optimizer.learn=[*.constant.*]", loss.work_cost=0.0007, loss.layer_cost=1e-6, loss.focus_share=0]
  constant_most_patient: ["optimizer.learn=[*.constant.*]", loss.work_cost=0.0001, loss.layer_cost=0, loss.focus_share=0]
  no_memory: [model.memory=0]
  no_dual: [model.dual=false]
  penalty_not_learned: ["optimizer.freeze=[*.rho,*.dual_step,*.patience,*.margin,*.split_step]"]
  with_teacher: [loss=both, teacher=search, loss.teacher_instances=192]
  rate_loss_only: [loss=rate]
  teacher_loss_only: [loss=teacher, teacher=search]
  step_sizes_only: ["optimizer.learn=[*.step,*.radius,*.shrink,*_metric,*.curvature,*.damping]"]
  penalty_schedule_only: ["optimizer.learn=[*.rho,*.dual_step,*.patience,*.margin,*.split_step]"]
  no_controller: ["optimizer.learn=[*.constant.*,*.table.*]"]
  layers_4: [model.most_layers=4]
  layers_16: [model.most_layers=16]
  branches_1: [model.branches=1]
  no_pruning: ["model.prune=[]"]
tests:  # changes to the paper's scenario
  paper: {}
  strong_si: {si_dB: -90.0}
  six_users: {K: 6}
  large_ris: {M: 400}
