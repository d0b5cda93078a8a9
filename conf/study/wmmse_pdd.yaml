# @package _global_
# The ablation of wmmse_pdd, the unfolded Algorithm 2. It takes about an hour on one core.
output: runs/ablation_wmmse_pdd
only:
  - full
  - constant_steps
  - steps_not_learned
  - penalties_not_learned
  - no_dual
  - start_not_learned
  - exact_teacher
  - search_teacher
  - longer
seeds: [0, 1, 2, 3, 4]
draws: 256
scenarios: []
base:
  - model=wmmse_pdd
  - loss=rate
  - teacher=none
  - optimizer.freeze=[*.tied.*]
  - trainer.validate_every=1000
  - trainer.validation_instances=1
variants:
  constant_steps: ["optimizer.freeze=[*.tied.*,*.table.*]"]
  steps_not_learned: ["optimizer.freeze=[*.tied.*,*.beam,*.power,*.phase,*_curvature]"]
  penalties_not_learned: ["optimizer.freeze=[*.tied.*,*.rho,*.dual_step,*.price_step]"]
  start_not_learned: ["optimizer.freeze=[*.tied.*,*.selection.*]"]
  exact_teacher: [loss=both, teacher=exact]
  search_teacher: [loss=both, teacher=search, loss.teacher_instances=960]
  longer: [trainer.steps=500]  # spends the time that a teacher takes on more steps
