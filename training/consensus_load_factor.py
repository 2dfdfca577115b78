"""The largest load, in steps of 1%, at which a config's voltage limits can be met on the AC flow.

    python training/consensus_load_factor.py [CONFIG]

It gives `data.load_scale` of the config consensus-paper, which is the default here.
"""

import bisect
import sys

import jax

import dopf

jax.config.update("jax_enable_x64", True)
case = dopf.load_case(sys.argv[1] if sys.argv[1:] else "consensus-paper", {"data.load_scale": 1})
days = case.test[case.test.episodes]


def breaks_a_limit(percent: int) -> bool:
    load = {"load_p": days.load_p * percent / 100, "load_q": days.load_q * percent / 100}
    try:
        _, details = dopf.CentralSchedule().schedule(case.task, days.replace(**load))
    except dopf.NoSolutionError:
        return True
    return not details.holds.all()


percent = bisect.bisect_left(range(1, 201), True, key=breaks_a_limit)
print(f"data.load_scale = {percent / 100}" if percent else "The limits fail at the lightest load.")
