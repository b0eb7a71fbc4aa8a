# Overlay for the Hopper and series recipes: an ODE-RNN in place of the latent ODE.
model:
  init_args:
    network:
      class_path: nodeflow.networks.ODERNN
      init_args: {width: 100, layers: 2}
