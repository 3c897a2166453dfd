"""A kernel head on a frozen DINOv2 encoder. Needs the `pretrained` extra, and downloads 90 MB."""

import pytorch_lightning as pl
import torch
from sklearn.datasets import load_digits
from torch.nn.functional import interpolate
from torch.utils.data import DataLoader, TensorDataset
from transformers import AutoModel

from torch_oasis.lightning import KernelClassifier, LandmarkRefresh

torch.manual_seed(0)
digits = load_digits()
images, labels = torch.tensor(digits.images[:, None] / 8 - 1).float(), torch.tensor(digits.target)

# A frozen encoder need only see each image once.
encoder = AutoModel.from_pretrained("facebook/dinov2-small").eval()
with torch.no_grad():
    batches = (interpolate(b, 56, mode="bilinear").expand(-1, 3, -1, -1) for b in images.split(128))
    embeddings = torch.cat([encoder(batch).pooler_output for batch in batches])

model = KernelClassifier(embeddings.shape[1], 10, num_landmarks=256, method="supervised")
loader = DataLoader(TensorDataset(embeddings[:1400], labels[:1400]), batch_size=64, shuffle=True)
fit_once = LandmarkRefresh(every_n_epochs=None)
pl.Trainer(max_epochs=30, callbacks=[fit_once]).fit(model, loader)
correct = model(embeddings[1400:]).argmax(1) == labels[1400:]
print(f"test accuracy {correct.float().mean():.3f}")
