"""Subclasses of the public base classes, written with public names only."""

import numpy as np
import pandas as pd
import pytest
import torch

from nodeflow.data import ImageData, MaskedSeries, SeriesBatch, SeriesData
from nodeflow.data.table import Series, Table, TimeFormat
from nodeflow.networks import NODE18, GapRNN
from nodeflow.tasks import Classifier, SeriesFit
from tests.tiny import own_trainer


class Brightness(ImageData):
    image_size = 8
    in_channels = 1
    mean = (0.5,)
    std = (0.25,)

    @property
    def classes(self):
        return ["dark", "bright"]

    def read_split(self, split):
        count = {"train": 40, "test": 10}[split]
        labels = torch.arange(count) % 2
        noise = torch.randint(100, (count, 8, 8, 1), generator=torch.Generator().manual_seed(count))
        return (noise + 150 * labels.view(-1, 1, 1, 1)).to(torch.uint8), labels


class Waves(SeriesData):
    def setup(self, stage):
        times = np.linspace(0, 3, 10)
        series = [Series(str(phase), times, np.sin(times + phase)[:, None]) for phase in range(12)]
        table = Table(series, "id", "time", ["height"], TimeFormat())
        self.set_splits(table, series[:8], series[8:10], series[10:])

    def mask_for_training(self, series, random):
        hidden = random.random(series.values.shape) < 0.3
        return MaskedSeries(series, observed=~hidden, target=hidden)


def test_a_subclass_of_image_data_trains_a_classifier(tmp_path):
    data = Brightness(batch_size=12)
    task, trainer = Classifier(NODE18(**data.network_args, width=1)), own_trainer(tmp_path)
    trainer.fit(task, data)
    assert (trainer.global_step, len(data.val_dataloader().dataset)) == (3, 4)
    assert task.classes == ["dark", "bright"] and task.preprocessing == data.preprocessing
    assert sum(map(len, trainer.predict(task, data))) == 10


def test_a_subclass_of_series_data_is_fitted_scored_and_predicted(tmp_path):
    data, task, trainer = Waves(batch_size=4), SeriesFit(GapRNN(hidden_size=3)), own_trainer(tmp_path)
    trainer.fit(task, data)
    (batch,) = data.test_dataloader()
    assert isinstance(batch, SeriesBatch) and batch.values.shape == (2, 10, 1)
    assert (batch.observed ^ batch.target).all()
    assert np.isfinite(trainer.test(task, data, verbose=False)[0]["test/mse"])

    with pytest.warns(UserWarning, match="beyond"):
        data.predict_horizon = 3.0
        task.write_predictions(trainer.predict(task, data), tmp_path / "predictions.csv")
    predictions = pd.read_csv(tmp_path / "predictions.csv")
    assert list(predictions) == ["id", "time", "height", "height_lower", "height_upper"]
    assert predictions.id.nunique() == 12
