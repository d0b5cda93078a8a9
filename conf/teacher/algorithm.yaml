method: algorithm  # the untrained iteration of layer=, run until it settles
options: {}
