"""A diffusion map unrolls a Swiss roll. Writes swiss_roll.png."""

import matplotlib.pyplot as plt
from scipy.stats import spearmanr
from sklearn.datasets import make_swiss_roll

from torch_oasis import DiffusionMap, NystromFeatures, kernels

x, position = make_swiss_roll(10_000, random_state=0)
x[:, 1] *= 1.5  # a wide roll, so that the direction across it is among the first coordinates
layer = NystromFeatures(3, 1500, kernels.Gaussian(1.1))
embedding = DiffusionMap(layer, 3, alpha=1).fit(x)(x).numpy()
print(f"rank correlation with the position {abs(spearmanr(embedding[:, 0], position)[0]):.4f}")

figure = plt.figure(figsize=(9, 4), layout="constrained")
roll = figure.add_subplot(121, projection="3d", elev=12, azim=-75, title="the data")
roll.scatter(*x.T, c=position, s=2)
roll.set(xticks=[], yticks=[], zticks=[])
flat = figure.add_subplot(122, title="diffusion coordinates", xlabel="first", ylabel="third")
flat.scatter(embedding[:, 0], embedding[:, 2], c=position, s=2)
figure.savefig("swiss_roll.png")
