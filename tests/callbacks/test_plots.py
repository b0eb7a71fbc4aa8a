import pytest
from lightning.pytorch.loggers import CSVLogger

from nodeflow.callbacks import OrbitPlot, SeriesPlot, TrajectoryPlot
from nodeflow.data import TrajectoryTable
from nodeflow.tasks import ODEFit
from tests.equations import BlowUp, write_columns
from tests.tiny import own_trainer


@pytest.fixture
def data(tmp_path):
    return TrajectoryTable(write_columns(tmp_path / "t.csv", time=[0, 0.5], x=[1, 2]))


def test_the_figure_after_a_fit_is_solved_in_evaluation_mode(tmp_path, data):
    task, modes = ODEFit(BlowUp()), []
    task.network.register_solve_hook(lambda block, *_: modes.append(block.training))
    own_trainer(tmp_path, TrajectoryPlot(), logger=CSVLogger(tmp_path)).fit(task, data)
    assert list(tmp_path.rglob("val.png"))
    assert not modes[-1] and task.network.training


@pytest.mark.parametrize(("plot", "message"), [(OrbitPlot, "x, y and z"), (SeriesPlot, "of SeriesFit")])
def test_a_plot_that_does_not_suit_is_refused(tmp_path, data, plot, message):
    with pytest.raises(ValueError, match=message):
        own_trainer(tmp_path, plot()).fit(ODEFit(BlowUp()), data)
