"""The built-in model's log posterior, compiled once for every shape of model.

PyTensor takes longer to compile a mixture's graph than nutpie takes to sample this.
"""
