import jax
import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

from tests import shapes

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=150, database=None
)
settings.load_profile("seeded")

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_numpy_rank_promotion", "raise")

ARRAY_PACKAGES = ["channel", "sic", "csi", "cdi", "learn"]
install_import_hook([f"hstc_jax.{name}" for name in ARRAY_PACKAGES], f"{shapes.__name__}.check")


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield
