import pytest

from radialis import clock


def version_1(quota, group=""):
    return {f"cpu/{group}cpu.cfs_quota_us": quota, f"cpu/{group}cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("own", "files", "cores"),
    [
        ("", {}, 8),
        ("0::/", {"cpu.max": "max 100000"}, 8),
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "1600000 100000"}, 8),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "max 100000"}, 3),
        ("4:cpu,cpuacct:/docker/a", version_1("50000"), 1),
        ("4:cpu,cpuacct:/a\n3:memory:/b", version_1("400000", "a/") | version_1("1000", "b/"), 4),
        ("nonsense", version_1("-1"), 8),
    ],
)
def test_visible_cores_are_within_the_quota(own, files, cores, tmp_path, monkeypatch):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(clock, "CGROUPS", tmp_path)
    monkeypatch.setattr(clock, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(clock.os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert clock.visible_cores() == cores
