"""The measurement of `payout`, made short. `python -m benchmarks.paying payout` runs it in full."""

from benchmarks.paying import payout_costs


def test_the_benchmark_pays_every_decision(tmp_path):
    costs = payout_costs(tmp_path, decisions=2000, payees=200, runs=1)
    assert len(costs) == 4 and all(seconds > 0 < peak_mb for seconds, peak_mb in costs.values())
