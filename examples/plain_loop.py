"""A kernel head in a plain training loop, on digits of which half arrive late."""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_oasis import KernelHead, refresh_landmarks

torch.manual_seed(0)
digits = load_digits()
x, y = torch.tensor(digits.data / 16).float(), torch.tensor(digits.target)
train = TensorDataset(x[:1400], y[:1400])
early = TensorDataset(*train[y[:1400] < 5])

model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), KernelHead(32, 10, num_landmarks=128))
optimizer = torch.optim.AdamW(model.parameters(), lr=1e-3)

for epoch in range(10):
    loader = DataLoader(early if epoch < 3 else train, batch_size=64, shuffle=True)
    figures = refresh_landmarks(model, loader, optimizers=[optimizer], seed=epoch)
    print(
        f"epoch {epoch}: the refresh changed the outputs by {figures['2']['alignment_error']:.1%}"
    )
    for inputs, labels in loader:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels).backward()
        optimizer.step()

correct = model(x[1400:]).argmax(1) == y[1400:]
print(f"test accuracy {correct.float().mean():.3f}")
