"""The arithmetic of the preset ``minibatch``, which its components and ``optim`` share.

It knows nothing of a run's state or of a model, and serves NumPy's arrays and tensors alike.
"""
