import pytest
import scipy.linalg  # noqa: F401  (as JAX does when it first needs LAPACK)
from threadpoolctl import threadpool_info, threadpool_limits

from jaxcal.runtime import threads


def blas_threads(*_):
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.mark.skipif(not blas_threads(), reason="this BLAS cannot be told its threads")
def test_blas_has_one_thread_only_while_ours_fill_the_cores(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 3)
    with threadpool_limits(2):
        first, second = (threads.in_order(blas_threads, range(4), threads=3, ahead=0) for _ in range(2))
        assert [next(first), next(second)] == [{1}, {1}]
        first.close()
        assert list(second) == [{1}] * 3
        assert blas_threads() == {2}
        assert list(threads.in_order(blas_threads, range(2), threads=2, ahead=0)) == [{2}] * 2
