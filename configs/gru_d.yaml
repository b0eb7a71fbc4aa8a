# Overlay for the Hopper and series recipes: GRU-D in place of the latent ODE.
model:
  init_args:
    network:
      class_path: nodeflow.networks.GRUD
