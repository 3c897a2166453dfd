# A linear head on the SEED codes of kernel features.
# It runs on scikit-learn's digits. For your own x and y, add: --data.path arrays.npz
seed_everything: 0
model:
  class_path: torch_oasis.lightning.SparseCodeClassifier
  init_args:
    num_landmarks: 256
    num_atoms: 192
    sparsity: 10
data:
  batch_size: 64
trainer:
  max_epochs: 15
  log_every_n_steps: 10
  callbacks:
    - class_path: torch_oasis.lightning.LandmarkRefresh
      init_args:
        every_n_epochs: null
