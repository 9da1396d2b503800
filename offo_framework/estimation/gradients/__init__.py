"""The recursive estimator, for samples of gradients. docs/estimator.md has its equations."""
