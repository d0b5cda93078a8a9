# @package _global_
# A quick check that runs every stage of training on a small problem.
scenario:
  M: 16
model:
  layers: 4
loss:
  teacher_instances: 16
teacher:
  options: {iterations: 20}
trainer:
  steps: 20
  batch_size: 16
  validate_every: 10
  validation_instances: 16
