import numpy as np
import pytest
import torch

import tomokit
from tomokit.bench.timing import threads


def test_slabs_side_by_side_give_the_same_volume_and_leave_the_threads_as_they_were(blobs):
    class Stopper(tomokit.Monitor):
        def progress(self, fraction, stage, objective=None, image=None):
            if stage == "volume" and fraction > 0:
                raise KeyboardInterrupt

    job = {"source": blobs.stack(30), "solver": "tv", "angles": blobs.angles, "assess": False}
    with threads(1):
        alone = tomokit.reconstruct(**job).volume
    with threads(2):
        np.testing.assert_allclose(tomokit.reconstruct(**job).volume, alone, atol=1e-3)
        with pytest.raises(KeyboardInterrupt):
            tomokit.reconstruct(**job, monitor=Stopper())
        assert torch.get_num_threads() == 2
