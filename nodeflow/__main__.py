"""``python -m nodeflow``, the same as the ``nodeflow`` command."""

from nodeflow.main import main

if __name__ == "__main__":
    main()
