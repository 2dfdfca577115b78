import jax
import jax.numpy as jnp
import numpy as np

from dopf.grid import LoadModels
from dopf.io.opendss.laws import Law, coefficients


def test_the_slope_is_right_in_every_region_and_finite_in_float32():
    laws = [Law(m, 0.5, 0.9, 1.1, 0.7, 2.6, (0.2, 0.3, 0.5, 0.1, 0.1, 0.8, 0.7)) for m in (1, 4, 8)]
    models = LoadModels(*[np.zeros(3, int)] * 5, **coefficients(laws))
    level = np.tile([1e-4, 0.3, 0.6, 0.701, 0.8, 1.0, 1.3], (3, 1))
    slope = jax.jit(jax.grad(lambda level, models: sum(models.response(level)).sum()))
    ahead, behind = (sum(models.response(level + step, np)) for step in (1e-7, -1e-7))
    np.testing.assert_allclose(slope(level, models), (ahead - behind) / 2e-7, rtol=1e-5, atol=1e-7)
    assert jnp.isfinite(slope(*jax.tree.map(np.float32, (level, models)))).all()
