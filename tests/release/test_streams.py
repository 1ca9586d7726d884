"""Streams that a release saved or pickled carry on as they would have."""

import json

import gpytorch_sde as sde
from tests.release import readings
from tests.release.kept import RELEASES, assert_kept, each, expected, unpickled


@each("streams")
def test_a_saved_stream_carries_on(release, name, tmp_path):
    stream = sde.StreamingFilter.load(release / "streams" / f"{name}.json")
    stream.save(tmp_path / "again.json")
    for resumed in stream, sde.StreamingFilter.load(tmp_path / "again.json"):
        assert_kept(readings.of_stream(resumed), expected(release)["streams"][name])


@each("streams")
def test_a_pickled_stream_carries_on(release, name):
    assert_kept(readings.of_stream(unpickled(release, f"stream-{name}")), expected(release)["streams"][name])


def test_each_version_of_the_format_is_kept():
    paths = [path for release in RELEASES for path in release.glob("streams/*.json")]
    assert {json.loads(path.read_text())["version"] for path in paths} >= {1, 2}
