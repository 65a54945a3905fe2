import pytest

from tomokit.progress import Pace


@pytest.mark.parametrize(
    ("reports", "words"),
    [
        ([(0, 5), (0.25, 15)], ", about 30 s left"),
        ([(0, 0), (1, 50), (0.5, 60), (0.6, 120)], ", about 4 min left"),
        ([(0, 0), (0, 900), (0.01, 1000)], ", about 2.8 h left"),
        ([(0, 0), (0.5, 1)], ""),
        ([(0, 0), (1, 100)], ""),
        ([(0.3, 0), (0.3, 100)], ""),
    ],
)
def test_the_time_left_follows_the_pace_of_the_present_work(reports, words):
    pace = Pace()
    for report in reports:
        pace.note(*report)
    assert pace.time_left == words
