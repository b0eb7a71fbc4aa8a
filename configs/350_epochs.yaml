# Overlay for cifar.yaml and cifar100.yaml: the long schedule behind the paper's Table 2.
model:
  init_args:
    scheduler:
      class_path: torch.optim.lr_scheduler.MultiStepLR
      init_args: {milestones: [150, 250], gamma: 0.1}
trainer:
  max_epochs: 350
