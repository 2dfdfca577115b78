import numpy as np
import opendssdirect
import pytest

from dopf.io.opendss.laws import Law, response

LEVELS = np.array([0.3, 0.55, 0.699, 0.702, 0.8, 0.93, 1.0, 1.06, 1.2])


@pytest.fixture(scope="module")
def engine():
    return opendssdirect.dss


@pytest.mark.parametrize("band", [(0.5, 0.9, 1.08), (0.0, 0.0, 2.0), (0.85, 0.75, 1.05)])
@pytest.mark.parametrize("model", range(1, 9))
def test_each_model_draws_what_opendss_draws_at_every_voltage(engine, model, band):
    law = Law(model, *band, 0.7, 2.6, (0.2, 0.3, 0.5, 1.5, -1.1, 0.6, 0.7))
    engine.Text.Command("clear")
    engine.Text.Command("new circuit.stiff basekv=1 phases=1 r1=0 x1=1e-7 r0=0 x0=1e-7")
    for i, level in enumerate(LEVELS):
        engine.Text.Command(
            f"new load.{i} bus1=sourcebus phases=1 kv={1 / level} kw=1 kvar=1 model={model} "
            f"vlowpu={band[0]} vminpu={band[1]} vmaxpu={band[2]} cvrwatts=0.7 cvrvars=2.6 "
            f"zipv={list(law.zipv)}"
        )
    engine.Text.Command("solve tolerance=1e-10")
    drawn = []
    for i in range(len(LEVELS)):
        engine.Loads.Name(str(i))
        drawn.append(engine.CktElement.Powers()[:2])
    ours = np.transpose(response([law] * len(LEVELS), LEVELS))
    np.testing.assert_allclose(ours, drawn, atol=1e-6)
