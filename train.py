"""Train and evaluate from a checkout: ``python train.py fit --config digits.yaml``."""

from nodeflow.main import main

if __name__ == "__main__":
    main()
