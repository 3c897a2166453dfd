"""What is done with features: ridge regression, sparse coding and spectral methods."""
