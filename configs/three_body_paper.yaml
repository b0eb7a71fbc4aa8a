# Overlay for three_body.yaml and three_body_node.yaml: the paper's optimiser, on the whole range at once.
model:
  init_args:
    solver: {method: dopri5, rtol: 1.0e-5, atol: 1.0e-5}
    first_horizon: 1.0
    discount: 0.01
    optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.1, betas: [0.5, 0.5]}}
    scheduler: {class_path: torch.optim.lr_scheduler.ExponentialLR, init_args: {gamma: 0.99}}
trainer:
  max_epochs: 100
