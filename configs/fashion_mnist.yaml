# A narrow NODE18 on Fashion-MNIST.
model:
  class_path: nodeflow.tasks.Classifier
  init_args:
    network:
      class_path: nodeflow.networks.NODE18
      init_args: {width: 16}
    solver: {method: heun_euler, rtol: 1.0e-2, atol: 1.0e-2, gradient: aca, warm_start: true}
    optimizer:
      class_path: torch.optim.SGD
      init_args: {lr: 0.1, momentum: 0.9, weight_decay: 5.0e-4}
    scheduler: nodeflow.tasks.OneCycle
data:
  class_path: nodeflow.data.FashionMNIST
  init_args: {root: data, batch_size: 128}
trainer:
  max_epochs: 20
