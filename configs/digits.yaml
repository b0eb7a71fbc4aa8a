# A narrow NODE18 on scikit-learn's digits: no download, and no need for a GPU.
model:
  class_path: nodeflow.tasks.Classifier
  init_args:
    network:
      class_path: nodeflow.networks.NODE18
      init_args: {width: 8}
    label_smoothing: 0.1
    solver: {method: heun_euler, rtol: 1.0e-2, atol: 1.0e-2, gradient: aca, warm_start: true}
    optimizer:
      class_path: torch.optim.SGD
      init_args: {lr: 0.1, momentum: 0.9, weight_decay: 5.0e-4}
    scheduler: nodeflow.tasks.OneCycle
data:
  class_path: nodeflow.data.Digits
  init_args: {batch_size: 64, val_fraction: 0.2}
trainer:
  max_epochs: 15
