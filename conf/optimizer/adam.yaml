lr: 0.02  # the peak, between a warm-up and a cosine decay
warmup_share: 0.1
clip: 0.02  # largest norm of the whole gradient
layer_clip: 1.0  # largest gradient that an instance passes back through a layer
learn: ["*"]  # patterns of the weights that train, such as *.table.rho
