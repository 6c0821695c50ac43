import pytest

from gpdpfa import _machine


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/memory.max": "3000000000",
                "job/step/memory.max": "max",
                "job/cpu.max": "250000 100000",
                "job/step/cpu.max": "max 100000",
            },
        ),
        (
            "4:memory:/job/step\n3:cpu,cpuacct:/job",
            {
                "memory/job/memory.limit_in_bytes": "3000000000",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "250000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            },
        ),
    ],
)
def test_the_limits_of_an_enclosing_control_group_hold(membership, files, tmp_path, monkeypatch):
    for name, text in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(_machine, "CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(_machine, "MEMBERSHIP", tmp_path / "own")
    assert _machine.available_bytes() < 3e9
    assert _machine.cpu_quota() == 3


def test_a_containers_other_processes_count_and_its_idle_cache_does_not(tmp_path, monkeypatch):
    files = {
        "memory.max": 3_000_000_000,
        "memory.current": 2_900_000_000,
        "memory.stat": "anon 5\ninactive_file 200000000",
    }
    for name, content in files.items():
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(_machine, "CONTROL_GROUPS", tmp_path)
    assert _machine.available_bytes() == 300_000_000
