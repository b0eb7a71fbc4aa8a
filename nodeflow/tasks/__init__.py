"""LightningModules: a network with its loss, metrics and optimiser."""

from nodeflow.tasks.base import Task
from nodeflow.tasks.classifier import Classifier
from nodeflow.tasks.fitting.least_squares.optimizer import GaussNewton
from nodeflow.tasks.fitting.next_step import NextStepFit
from nodeflow.tasks.fitting.ode_fit import ODEFit
from nodeflow.tasks.lbfgs import BacktrackingLBFGS
from nodeflow.tasks.schedules import DecayToFloor, OneCycle
from nodeflow.tasks.series.fit import SeriesFit

__all__ = [
    "BacktrackingLBFGS",
    "Classifier",
    "DecayToFloor",
    "GaussNewton",
    "NextStepFit",
    "ODEFit",
    "OneCycle",
    "SeriesFit",
    "Task",
]
