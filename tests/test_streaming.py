import gpytorch_sde as sde
from gpytorch_sde.algebra.structure import MAX_STATES


def test_a_file_as_long_as_that_of_the_largest_process_opens(tmp_path):
    stream, path = sde.StreamingFilter(sde.CARMAKernel(2), noise=0.1), tmp_path / "filter.json"
    stream.update([0.0, 3.0], [0.4, -0.2])
    stream.save(path)
    # Filtering that many states takes minutes, so blanks stand in for their numbers.
    numbers = 1 + 2 * MAX_STATES * (MAX_STATES + 2)
    path.write_text(" " * numbers * len("-1.2345678901234567e-100, ") + path.read_text())
    assert sde.StreamingFilter.load(path).update(7.0, 0.3) == stream.update(7.0, 0.3)
