import psutil
import pytest

from tomokit import InputError, check_memory
from tomokit.reading import memory


@pytest.mark.parametrize(
    ("membership", "folder", "limit_file", "used"),
    [
        ("0::/job/step\n", "job", "memory.max", "anon"),
        ("5:cpu:/other\n4:memory:/job/step\n", "memory/job", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_a_batch_jobs_limit_counts(membership, folder, limit_file, used, tmp_path, monkeypatch):
    (tmp_path / "membership").write_text(membership)
    for group, limit in ((tmp_path / folder, 300_000_000), (tmp_path / folder / "step", "max")):
        group.mkdir(parents=True)
        (group / limit_file).write_text(f"{limit}\n")
        (group / "memory.stat").write_text(f"file 150000000\n{used} 100000000\n")
    monkeypatch.setattr(memory, "CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "membership")
    check_memory(1.9e8, "This", "Do less.")
    with pytest.raises(InputError, match=r"0\.2 GB is free\. Do less"):
        check_memory(2.1e8, "This", "Do less.")


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="this system has no ulimit -v")
def test_a_limit_on_the_address_space_counts():
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 300_000_000, before[1]))
    try:
        with pytest.raises(InputError, match=r"0\.3 GB is free"):
            check_memory(4e8, "This", "Do less.")
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)
