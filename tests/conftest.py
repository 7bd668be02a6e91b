import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=["native", "scan"])
def engine(request):
    return request.param


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Thousands of live programs would reach the kernel's limit on memory maps."""
    yield
    jax.clear_caches()
