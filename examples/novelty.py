"""A layer's residuals flag points unlike those it was fitted on. Writes novelty.png."""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import make_moons
from sklearn.metrics import roc_auc_score

from torch_oasis import NystromFeatures, kernels

points = torch.from_numpy(make_moons(3000, noise=0.06, random_state=0)[0])
known, held_out, usual = points.split(1000)
layer = NystromFeatures(2, 60, kernels.Gaussian(0.25)).fit(known)
threshold = layer.residuals(held_out).quantile(0.99)  # one false alarm in a hundred

corner, size = torch.tensor([-1.6, -1.1]).double(), torch.tensor([4.2, 2.7]).double()
strays = corner + size * torch.rand(100, 2, generator=torch.Generator().manual_seed(0))
scores = layer.residuals(torch.cat([usual, strays]))
print(f"AUROC {roc_auc_score([0] * len(usual) + [1] * len(strays), scores):.3f}")

steps = torch.linspace(0, 1, 200)
grid = corner + size * torch.stack(torch.meshgrid(steps, steps, indexing="xy"), -1)
field, flagged = layer.residuals(grid), scores[len(usual) :] > threshold
figure, axes = plt.subplots(figsize=(8, 4.6), layout="constrained")
shade = axes.pcolormesh(*grid.unbind(-1), field, cmap="Oranges", vmin=0, vmax=1, alpha=0.6)
axes.contour(*grid.unbind(-1), field, [threshold], colors="black", linewidths=0.8)
axes.scatter(*known.T, s=3, c="grey", label="fitted rows")
axes.scatter(*layer.landmarks.T, s=18, c="C0", label="landmarks")
axes.scatter(*strays[flagged].T, marker="x", c="black", label="strays, flagged")
axes.scatter(*strays[~flagged].T, marker="x", c="C3", label="strays, missed")
axes.set(aspect="equal", xticks=[], yticks=[])
figure.colorbar(shade, label="residual", shrink=0.8)
figure.legend(loc="outside lower center", ncols=4, frameon=False)
figure.savefig("novelty.png")
