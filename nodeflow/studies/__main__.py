import sys

from nodeflow.cli import main

main(["studies", *sys.argv[1:]])
