# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: cpu
  strategy: auto
  devices: auto
  num_nodes: 1
  precision: null
  logger: null
  callbacks:
  - class_path: nodeflow.callbacks.TrajectoryPlot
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
  log_every_n_steps: 1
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
  class_path: nodeflow.tasks.ODEFit
  init_args:
    network:
      class_path: tests.checkpoint.stand_ins.InfusedDrug
      init_args:
        rate: 0.5
        volume: 1.0
    positive: null
    learn_initial_state: true
    first_horizon: 0.05
    horizon_growth: 1.5
    relative_errors: false
    discount: 1.0
    weight_penalty: 0.0
    optimizer:
      class_path: nodeflow.tasks.GaussNewton
      init_args:
        lr: 0.5
        max_iter: 2
        history_size: 50
        tolerance: 1.0e-08
    bounds: null
    fixed: null
    noise: null
    multistart: 1
    multistart_seed: 0
    solver:
      method: auto
      rtol: 1.0e-07
      atol: 1.0e-09
      gradient: aca
      step_size: null
      first_step: null
      max_steps: 3000
      graph_budget_mb: 256.0
      warm_start: false
      compile: true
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
    scheduler: null
    scheduler_interval: epoch
data:
  class_path: nodeflow.data.TrajectoryTable
  init_args:
    path: doses.csv
    time_column: time
    value_columns:
    - conc
    id_column: id
    state_names: null
    initial_state: null
    time_unit: 1.0
    test_fraction: 0.0
    predict_step: null
    predict_horizon: 0.0
    format: null
    covariates:
    - weight
    inputs:
      pump: hold
    impulses:
    - dose
    example: null
    steps_per_epoch: 1
monitor:
  warn_growth: null
  nfe_budget: null
ckpt_path: null
