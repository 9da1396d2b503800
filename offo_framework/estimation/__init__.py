"""Statistics: from samples to a local model with its errors. Nothing here knows of a run.

``gradients`` and ``values`` each hold an estimator, which gives a ``LocalModel``. ``certificate``
turns that into a gap and an error in x.
"""
