# An LSTM on the three bodies' positions, with the paper's schedule of 5,000 steps.
model:
  class_path: nodeflow.tasks.NextStepFit
  init_args:
    network: {class_path: nodeflow.networks.OrbitLSTM}
    optimizer: {class_path: torch.optim.Adam, init_args: {lr: 0.01}}
    scheduler: {class_path: torch.optim.lr_scheduler.ExponentialLR, init_args: {gamma: 0.999}}
    scheduler_interval: step
data:
  class_path: nodeflow.data.ThreeBody
  init_args: {steps_per_epoch: 250}
trainer:
  max_epochs: 20
  callbacks: [{class_path: nodeflow.callbacks.OrbitPlot}]
