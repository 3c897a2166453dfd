"""A `NoveltyScore` beside a linear head flags digits left out of training. Writes novelty.png."""

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_oasis import NoveltyScore, refresh_landmarks


class Classifier(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(64, 128), nn.ReLU())
        self.head = nn.Linear(128, 8)
        self.novelty = NoveltyScore(128)

    def forward(self, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor | None]:
        h = self.encoder(x)
        return self.head(h), None if self.training else self.novelty(h)


torch.manual_seed(0)
digits = load_digits()
x = torch.tensor(digits.data / 16).float()
y = torch.tensor(digits.target)
train, test = torch.randperm(len(x)).split(1200)
train = train[y[train] < 8]  # 8 and 9 are left out
loader = DataLoader(TensorDataset(x[train], y[train]), batch_size=64, shuffle=True)

model = Classifier()
optimizer = torch.optim.AdamW(model.parameters(), 3e-3)
for _ in range(20):
    for inputs, labels in loader:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs)[0], labels).backward()
        optimizer.step()
refresh_landmarks(model, loader)  # once, after training

with torch.no_grad():
    logits, scores = model.eval()(x[test])
is_new = y[test] >= 8

figure, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
bins = torch.linspace(0, float(scores.max()), 40)
axes.hist(scores[~is_new], bins, alpha=0.7, label="digits 0 to 7, as in training")
axes.hist(scores[is_new], bins, alpha=0.7, label="digits 8 and 9, never seen")
axes.axvline(1, color="black", linewidth=0.8)
axes.set(xlabel="novelty score", ylabel="test images")
axes.legend(frameon=False)
figure.savefig("novelty.png")

flagged = (scores > 1).float()
print(f"flagged: {flagged[~is_new].mean():.0%} of the known, {flagged[is_new].mean():.0%} of new")
print(f"AUROC of the head's confidence {roc_auc_score(is_new, -logits.softmax(1).amax(1)):.3f}")
print(f"AUROC of the novelty score {roc_auc_score(is_new, scores):.3f}")
