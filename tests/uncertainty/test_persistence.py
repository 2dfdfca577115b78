import numpy as np

from dopf.uncertainty.persistence import error_paths, previous


def test_no_error_reaches_across_a_gap():
    wind = np.array([1.0, 2, 4, 7, 100, 110, 130])[:, None]
    episode = np.array([0, 0, 0, 0, 1, 1, 1])
    forecast = previous(wind, episode)
    assert error_paths(wind, forecast, episode)[:, 0, 0].tolist() == [1, 2, 3, 10, 20]
    assert error_paths(wind, forecast, episode, 2)[..., 0].tolist() == [[1, 3], [2, 5], [10, 30]]
    assert error_paths(wind, forecast, episode, 9).shape == (0, 9, 1)
