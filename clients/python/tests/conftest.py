from threading import Thread

import pytest
from double import KEY, Double


@pytest.fixture
def double(tmp_path):
    with Double(tmp_path) as double:
        Thread(target=double.serve_forever, args=[0.01]).start()
        yield double
        double.reply = "hang up"
        double.shutdown()


@pytest.fixture
def offline(double):
    """With a token in the cache, and the server gone."""
    double.client().activate(KEY)
    double.reply = "hang up"
    return double
