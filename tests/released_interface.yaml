# Each name with its arguments in order: `name=` has a default, and those after `*` are keywords only.
names:
  nodeflow.Attempt: "t size error_ratio previous_error_ratio order z0 z1"
  nodeflow.Event: "t z index indices="
  nodeflow.GradientError: ""
  nodeflow.MaxStepsError: ""
  nodeflow.NonFiniteError: ""
  nodeflow.ODEBlock: "func= solver= t_span="
  nodeflow.ODEBlock.dynamics: "self t z *"
  nodeflow.ODEBlock.forward: "self z0 *"
  nodeflow.ODEBlock.register_solve_hook: "self hook"
  nodeflow.ODEBlock.solve: "self z0 t * event="
  nodeflow.ODEBlock.trajectory: "self z0 t *"
  nodeflow.Solution: "z step_times stats event="
  nodeflow.Solver: "method= rtol= atol= gradient= step_size= first_step= max_steps= graph_budget_mb=
    warm_start= compile= min_step= max_step= step_times= jump_times= norm= controller= adjoint_method=
    adjoint_rtol= adjoint_atol= adjoint_step_size= adjoint_seminorm= sync_steps= per_sample=
    max_checkpoints= control_gradient="
  nodeflow.SolverError: ""
  nodeflow.Stats: "nfe_forward= nfe_backward= accepted= rejected= forward_seconds= backward_seconds=
    saved_bytes= engine= accepted_per_sample= rejected_per_sample="
  nodeflow.StepSizeError: ""
  nodeflow.Tableau: "a b order b_embedded= name="
  nodeflow.odeint: "func y0 t * rtol= atol= method= options= event_fn="
  nodeflow.odeint_adjoint: "func y0 t * rtol= atol= method= options= event_fn= adjoint_rtol= adjoint_atol=
    adjoint_method= adjoint_options= adjoint_params="
  nodeflow.odeint_dense: "func y0 t0 t1 * rtol= atol= method= options="
  nodeflow.odeint_event: "func y0 t0 * event_fn reverse_time= odeint_interface= **"
  nodeflow.solve: "f z0 t solver= args= * event="
  nodeflow.networks.GRUD: "features= hidden_size="
  nodeflow.networks.GapRNN: "features= hidden_size="
  nodeflow.networks.Gravity: "masses= bodies= gravity="
  nodeflow.networks.GravityNODE: "bodies= asymmetry= regression="
  nodeflow.networks.LatentODE: "features= latent_size= encoder= encoder_size= width= layers= gain= samples="
  nodeflow.networks.LotkaVolterra: "a= b= c= d="
  nodeflow.networks.NODE18: "num_classes= in_channels= width="
  nodeflow.networks.ODERNN: "features= hidden_size= width= layers="
  nodeflow.networks.OrbitLSTM: "bodies= hidden_size= augmented="
  nodeflow.networks.Reconstruction: "curves kl"
  nodeflow.networks.ResNet101: "num_classes= in_channels= width="
  nodeflow.networks.ResNet18: "num_classes= in_channels= width="
  nodeflow.networks.ResNet50: "num_classes= in_channels= width="
  nodeflow.networks.SIR: "beta= gamma= population= infected="
  nodeflow.networks.SeriesNetwork: "features"
  nodeflow.networks.WithNeuralTerm: "law width= rate= state_scale="
  nodeflow.data.CIFAR10: "root= **"
  nodeflow.data.CIFAR100: "root= **"
  nodeflow.data.Digits: "* batch_size= val_fraction= train_size= split_seed= crop_padding= flip=
    predict_root= pixel_range="
  nodeflow.data.FashionMNIST: "root= **"
  nodeflow.data.Hopper: "root= * observed= sequences= val_fraction= **"
  nodeflow.data.ImageData: "* batch_size= val_fraction= train_size= split_seed= crop_padding= flip=
    predict_root= pixel_range="
  nodeflow.data.ImageData.read_split: "self split"
  nodeflow.data.MaskedSeries: "series observed target"
  nodeflow.data.SeriesBatch: "times clock values observed target unit cycles elapsed long"
  nodeflow.data.SeriesData: "* batch_size= extrapolate= split_seed= predict_step= predict_horizon="
  nodeflow.data.SeriesData.mask_for_evaluation: "self series random kind"
  nodeflow.data.SeriesData.mask_for_training: "self series random"
  nodeflow.data.SeriesData.series_to_predict: "self"
  nodeflow.data.SeriesData.set_splits: "self table training validation testing"
  nodeflow.data.ImageFolder: "root * image_size= grayscale= test_fraction= **"
  nodeflow.data.MNIST: "root= **"
  nodeflow.data.Preprocessing: "size channels mean= std= pixel_range="
  nodeflow.data.SeriesTable: "path= * id_column= time_column= value_columns= val_fraction= test_fraction=
    window= series_per_epoch= format= split_by= periods= positive_columns= **"
  nodeflow.data.ThreeBody: "masses= positions= velocities= * gravity= horizon= test_horizon= points= noise=
    noise_seed= **"
  nodeflow.data.Trajectory: "id times values initial_state drive="
  nodeflow.data.TrajectoryData: "* steps_per_epoch="
  nodeflow.data.TrajectoryTable: "path= * time_column= value_columns= id_column= state_names= initial_state=
    time_unit= test_fraction= predict_step= predict_horizon= format= covariates=
    inputs= impulses= example= **"
  nodeflow.data.table.Series: "id times values conditions="
  nodeflow.data.table.Table: "series id_column time_column value_columns time_format"
  nodeflow.data.table.TableError: ""
  nodeflow.data.table.TableFormat: "* encoding= delimiter= decimal= date_format= missing= duplicates="
  nodeflow.data.table.TimeFormat: "kind= pattern= utc_offset="
  nodeflow.data.table.read_table: "path time_column value_columns= id_column= * format= allow_empty= conditions="
  nodeflow.data.table.write_csv: "path frame"
  nodeflow.checkpoint.CheckpointError: ""
  nodeflow.checkpoint.CheckpointFiles: ""
  nodeflow.checkpoint.read_checkpoint: "source map_location="
  nodeflow.tasks.BacktrackingLBFGS: "params lr= max_iter= history_size= tolerance="
  nodeflow.tasks.Classifier: "network * label_smoothing= **"
  nodeflow.tasks.Classifier.classify: "self images"
  nodeflow.tasks.DecayToFloor: "optimizer gamma floor"
  nodeflow.tasks.GaussNewton: "params lr= max_iter= history_size= tolerance="
  nodeflow.tasks.NextStepFit: "network * window= context= **"
  nodeflow.tasks.ODEFit: "network * positive= learn_initial_state= first_horizon= horizon_growth=
    relative_errors= discount= weight_penalty= optimizer= bounds= fixed= noise= multistart=
    multistart_seed= **"
  nodeflow.tasks.ODEFit.fitted_parameters: "self"
  nodeflow.tasks.ODEFit.report: "self"
  nodeflow.tasks.OneCycle: "optimizer warmup= cycle_momentum="
  nodeflow.tasks.SeriesFit: "network * noise_std= kl_weight= kl_delay= kl_annealing= residual_process=
    decoder_weight= band= through_observed= residual_width= **"
  nodeflow.tasks.Task: "network solver= optimizer= scheduler= scheduler_interval="
  nodeflow.tasks.Task.load_from_checkpoint: "checkpoint_path map_location= strict= weights_only= **"
  nodeflow.callbacks.ExactResume: ""
  nodeflow.callbacks.OrbitPlot: ""
  nodeflow.callbacks.SeriesPlot: "every_n_epochs="
  nodeflow.callbacks.ShardEvaluation: ""
  nodeflow.callbacks.SolverMonitor: "warn_growth= nfe_budget="
  nodeflow.callbacks.TrajectoryPlot: ""
  nodeflow.cli.build: "args"
  nodeflow.cli.main: "args="
  nodeflow.export.Agreement: "images same_class largest_difference mean_difference steps="
  nodeflow.export.ExportError: ""
  nodeflow.export.export_classifier: "model path images="
  nodeflow.main.main: "args="
  nodeflow.cli.run: "args"
  nodeflow.studies.check_gradients: "model loss tolerance="
  nodeflow.studies.main: "args"
  nodeflow.metrics.ICC: "icc1 icc1k icc1_interval icc1k_interval"
  nodeflow.metrics.icc: "ratings confidence="
studies:
  gradient-error: "rates= end_times= solver="
  gradient-check: "recipe tolerance="
  reversibility: "recipe tolerances= oscillator_time= image_time= image= seed="
  solver-robustness: "recipe fixed_methods= step_sizes= adaptive_methods= tolerances="
  gradient-methods: "recipe output methods= settings= seeds= anode_step_size="
  reliability: "recipe output seeds= baseline= checkpoints="
configs:
  - 350_epochs.yaml
  - cifar.yaml
  - cifar100.yaml
  - digits.yaml
  - epidemic.yaml
  - equations.yaml
  - fashion_mnist.yaml
  - gru_d.yaml
  - hopper.yaml
  - hopper_quick.yaml
  - image_folder.yaml
  - lotka_volterra.yaml
  - mnist.yaml
  - multi_gpu.yaml
  - ode_rnn.yaml
  - resnet101.yaml
  - resnet18.yaml
  - resnet50.yaml
  - rnn.yaml
  - series.yaml
  - short.yaml
  - three_body.yaml
  - three_body_lstm.yaml
  - three_body_lstm_aug.yaml
  - three_body_node.yaml
  - three_body_paper.yaml
