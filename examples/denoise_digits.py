"""Noisy digits, rebuilt from a few clean ones each. Writes denoised.png."""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits

from torch_oasis import SEED, kernels

torch.manual_seed(0)
train, clean = torch.tensor(load_digits().data / 16).tensor_split([1500])
noisy = clean + 0.3 * torch.randn_like(clean)

# With the linear kernel, 64 pixels allow at most 64 atoms. A polynomial kernel allows many more.
seed = SEED(64, 600, sparsity=4, kernel=kernels.Polynomial(2, coef0=1.0)).fit(train)
denoised = seed.reconstruct(noisy).clamp(0, 1)
removed = 1 - (denoised - clean).square().sum() / (noisy - clean).square().sum()
print(f"share of the noise energy removed {removed:.3f}")

figure, axes = plt.subplots(3, 12, figsize=(9, 2.6), layout="constrained")
for row, (name, images) in zip(
    axes, {"clean": clean, "noisy": noisy, "denoised": denoised}.items(), strict=True
):
    row[0].set_ylabel(name)
    for ax, image in zip(row, images, strict=False):
        ax.imshow(image.view(8, 8), cmap="gray_r", vmin=0, vmax=1)
        ax.set(xticks=[], yticks=[])
figure.savefig("denoised.png")
