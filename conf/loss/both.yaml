imitation_share: 0.2  # of the steps imitate the teacher; the rest maximise the rate
teacher_instances: 192
work_cost: 0.003  # share of the rate that e times fewer layers are worth
earlier_layers: 0.2  # autograd: weight of the loss before the last layer
