# Overlay for the Hopper and series recipes: a GRU that is told the time gaps in place of the latent ODE.
model:
  init_args:
    network:
      class_path: nodeflow.networks.GapRNN
