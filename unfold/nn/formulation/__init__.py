"""The network and the search for any formulation, with gradients from autograd."""
