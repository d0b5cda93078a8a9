imitation_share: 0.2  # of the steps imitate the teacher; the rest maximise the rate
teacher_instances: 192
earlier_layers: 0.2  # weight of the loss before the last layer
