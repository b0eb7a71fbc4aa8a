model:
  class_path: nodeflow.tasks.Classifier
  init_args:
    network: tests.tiny.Net
    solver:
      method: heun_euler
      rtol: 1.0e-2
      atol: 1.0e-2
      warm_start: true
    optimizer:
      class_path: torch.optim.SGD
      init_args:
        lr: 0.1
        momentum: 0.9
data: tests.tiny.Blobs
trainer:
  max_epochs: 2
