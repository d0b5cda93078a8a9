lr: null  # the peak learning rate; null is 0.02, or 0.06 for a formulation
warmup_share: 0.1  # share of the steps in which the learning rate rises; it decays as a cosine
clip: 0.02  # largest norm of the whole gradient
# evolution estimates the gradient from random perturbations of the weights; autograd backpropagates.
gradient: null  # null is evolution for formulations and the default layer on a CPU, else autograd
noise: 0.2  # evolution: standard deviation of the perturbations
layer_clip: 1.0  # autograd: largest norm of the gradient that an instance passes back through a layer
learn: ["*"]  # name patterns of the weights to train, such as *.constant.*
freeze: []  # name patterns of the weights to leave out of those
