"""Each rank holds a shard, and together they fit one classifier.

torchrun --nproc-per-node 2 examples/distributed.py
"""

import torch
import torch.distributed as dist

from torch_oasis import KernelRidgeClassifier, NystromFeatures

dist.init_process_group("gloo")

# In real use, this is where a rank would open its own files.
x = torch.randn(20_000, 4, generator=torch.Generator().manual_seed(dist.get_rank()))
y = (x.norm(dim=1) > 1.8).long()

model = KernelRidgeClassifier(NystromFeatures(4, 200)).fit(x, y, group=dist.group.WORLD)
accuracy = (model.predict(x) == y).float().mean()
dist.all_reduce(accuracy)
if dist.get_rank() == 0:
    print(f"{model.layer.rank} landmarks, accuracy {accuracy / dist.get_world_size():.3f}")
# No variable holds the group: its threads would outlive this call, and can abort Python's exit.
dist.destroy_process_group()
