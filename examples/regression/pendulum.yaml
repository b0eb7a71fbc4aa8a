model:
  class_path: pendulum.Regression
  init_args:
    network:
      class_path: pendulum.Flow
      init_args: {width: 32}
    solver: {method: rk23, rtol: 0.001, atol: 0.001}
    optimizer:
      class_path: torch.optim.Adam
      init_args: {lr: 0.03}
    scheduler: nodeflow.tasks.OneCycle
data:
  class_path: pendulum.Swings
trainer:
  max_epochs: 10
