import json

import numpy as np
import pytest

from streamauction.analysis.experiments import _estimate


def test_the_quick_form_writes_six_plots_and_their_numbers(run, tmp_path):
    assert run("experiments", "--quick", "--out", tmp_path).exit_code == 0
    experiments = json.loads((tmp_path / "experiments.json").read_text())
    assert len(experiments) == 6
    for experiment in experiments:
        assert (tmp_path / f"{experiment['name']}.png").read_bytes().startswith(b"\x89PNG")
        series = experiment["series"]
        for estimates in series.values():
            assert len(estimates) == len(experiment["xs"])
            assert all(low <= value <= high for value, low, high in estimates)
    for experiment in experiments[:5]:
        bounds = experiment["series"].pop("ceiling")
        assert "adaptive" in experiment["series"]
        for estimates in experiment["series"].values():
            assert all(0 <= e[0] < bound[0] for e, bound in zip(estimates, bounds, strict=True))


def test_an_interval_is_as_wide_as_theory_says():
    samples = np.random.default_rng(1).normal(size=400)
    _, low, high = _estimate(samples, float)
    assert high - low == pytest.approx(2 * 1.96 * samples.std() / 20, rel=0.1)
