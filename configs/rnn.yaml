# Overlay for the Hopper and series recipes: in place of the latent ODE, a GRU that is told the time gaps.
model:
  init_args:
    network:
      class_path: nodeflow.networks.GapRNN
