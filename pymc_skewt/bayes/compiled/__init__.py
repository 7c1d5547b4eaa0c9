"""The built-in model's posterior and NUTS, compiled once for every shape of model.

PyTensor takes longer to compile a mixture's graph than these take to sample it, and PyMC's NUTS
spends longer in Python on each step than a small table's gradient takes.
"""
