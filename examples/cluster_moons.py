"""Spectral clustering of a million points, or of as many as the argument says. Writes moons.png."""

import sys

import matplotlib.pyplot as plt
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score

from torch_oasis import NystromFeatures, SpectralClustering, kernels

x, truth = make_moons(int(sys.argv[1]) if sys.argv[1:] else 10**6, noise=0.05, random_state=0)
layer = NystromFeatures(2, 200, kernels.Gaussian(0.113))
labels = SpectralClustering(layer, 2).fit(x).predict(x).numpy()
print(f"adjusted Rand index {adjusted_rand_score(truth, labels):.4f}")

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for cluster in (0, 1):
    ax.plot(*x[labels == cluster].T, ",", alpha=0.3)
ax.plot(*layer.landmarks.numpy().T, "k.", label="oASIS landmarks")
ax.set(title=f"{len(x):,} points, clustered through 200 landmarks", aspect="equal")
ax.legend()
figure.savefig("moons.png")
