"""An encoder that trains through kernel features and their sparse codes."""

import pytorch_lightning as pl
import torch
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, TensorDataset

from torch_oasis.lightning import SparseCodeClassifier

torch.manual_seed(0)
digits = load_digits()
x, y = torch.tensor(digits.data / 16).float(), torch.tensor(digits.target)
loader = DataLoader(TensorDataset(x[:1400], y[:1400]), batch_size=64, shuffle=True)

model = SparseCodeClassifier(64, 10, num_atoms=64, sparsity=5, hidden=[64, 32], num_landmarks=128)
pl.Trainer(max_epochs=15).fit(model, loader)
print(f"test accuracy {(model(x[1400:]).argmax(1) == y[1400:]).float().mean():.3f}")
