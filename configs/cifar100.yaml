# NODE18 on CIFAR-100 with ACA, as in the paper.
model:
  class_path: nodeflow.tasks.Classifier
  init_args:
    network:
      class_path: nodeflow.networks.NODE18
      init_args: {width: 64}
    solver:
      method: heun_euler
      rtol: 1.0e-2
      atol: 1.0e-2
      gradient: aca
      warm_start: true
      graph_budget_mb: 2048  # for each block, so that few steps are replayed; lower it on a small GPU
    optimizer:
      class_path: torch.optim.SGD
      init_args: {lr: 0.1, momentum: 0.9, weight_decay: 5.0e-4}
    scheduler:
      class_path: torch.optim.lr_scheduler.MultiStepLR
      init_args: {milestones: [30, 60], gamma: 0.1}
data:
  class_path: nodeflow.data.CIFAR100
  init_args: {root: data, batch_size: 128}
trainer:
  max_epochs: 90
