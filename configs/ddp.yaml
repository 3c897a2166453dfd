# The deep kernel model on two processes.
# It runs on scikit-learn's digits. For your own x and y, add: --data.path arrays.npz
seed_everything: 0
model:
  class_path: torch_oasis.lightning.KernelClassifier
  init_args:
    hidden: [128, 32]
    num_landmarks: 64
data:
  batch_size: 64
trainer:
  max_epochs: 15
  accelerator: cpu
  devices: 2
  strategy: ddp
  log_every_n_steps: 10
  callbacks:
    - class_path: torch_oasis.lightning.LandmarkRefresh
      init_args:
        every_n_steps: 20
