lr: null  # the peak, between a warm-up and a cosine decay; null is 0.02, or 0.06 for a formulation
warmup_share: 0.1
clip: 0.02  # largest norm of the whole gradient
gradient: null  # evolution or autograd; null is evolution where the kernel can run
noise: 0.2  # evolution: size of the trial changes to the weights
layer_clip: 1.0  # autograd: largest gradient that an instance passes back through a layer
learn: ["*"]  # patterns of the weights that train, such as *.constant.*
freeze: []  # patterns of those among them that do not
