"""The network and the search for any formulation, with slopes from autograd."""
