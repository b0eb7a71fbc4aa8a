# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: cpu
  strategy: auto
  devices: auto
  num_nodes: 1
  precision: null
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: 1
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: 2
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: 10
  enable_checkpointing: null
  enable_progress_bar: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: runs
  enable_autolog_hparams: true
  model_registry: null
model:
  class_path: nodeflow.tasks.Classifier
  init_args:
    network:
      class_path: nodeflow.networks.NODE18
      init_args:
        num_classes: 10
        in_channels: 3
        width: 1
    label_smoothing: 0.0
    solver:
      method: heun_euler
      rtol: 0.01
      atol: 0.01
      gradient: aca
      step_size: null
      first_step: null
      max_steps: 10000
      graph_budget_mb: 2048.0
      warm_start: true
      compile: false
      min_step: null
      max_step: null
      step_times: []
      jump_times: []
      norm: null
      controller: i
      adjoint_method: null
      adjoint_rtol: null
      adjoint_atol: null
      adjoint_step_size: null
      adjoint_seminorm: true
      sync_steps: null
      per_sample: false
      max_checkpoints: null
      control_gradient: false
    optimizer:
      class_path: torch.optim.SGD
      init_args:
        lr: 0.1
        momentum: 0.0
        dampening: 0.0
        weight_decay: 0.0005
        nesterov: false
        maximize: false
        foreach: null
        differentiable: false
        fused: null
    scheduler: null
    scheduler_interval: epoch
data:
  class_path: nodeflow.data.CIFAR100
  init_args:
    root: cifar100
    batch_size: 4
    val_fraction: 0.1
    train_size: null
    split_seed: 0
    crop_padding: null
    flip: null
    predict_root: null
    pixel_range: null
monitor:
  warn_growth: 5.0
  nfe_budget: null
ckpt_path: null
