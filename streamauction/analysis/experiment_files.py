"""Each experiment as a picture, and all their numbers as one JSON file."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from streamauction.analysis.charts import add_legend, chart, colour_of
from streamauction.analysis.experiments import Experiment

_SIZE_IN = (5.6, 4.0)
_DOTS_PER_IN = 90


def write_experiments(experiments: Sequence[Experiment], folder: Path) -> list[Path]:
    written = [_plot(experiment, folder) for experiment in experiments]
    numbers = folder / "experiments.json"
    lines = ",\n".join(json.dumps(asdict(experiment)) for experiment in experiments)
    numbers.write_text(f"[\n{lines}\n]\n", encoding="utf-8")
    return [*written, numbers]


def _plot(experiment: Experiment, folder: Path) -> Path:
    figure, axes = chart(experiment.x_label, experiment.y_label, _SIZE_IN)
    for name, estimates in experiment.series.items():
        values, lows, highs = zip(*estimates, strict=True)
        style, label = (":", "ceiling (bound)") if name == "ceiling" else (".-", name)
        axes.plot(experiment.xs, values, style, color=colour_of(name), label=label)
        axes.fill_between(experiment.xs, lows, highs, color=colour_of(name), alpha=0.15, lw=0)
    title = f"{experiment.setting}; {experiment.seeds} seeds, 95% intervals"
    axes.set_title(title, fontsize=9, color="#555555")
    add_legend(figure, len(experiment.series))
    path = folder / f"{experiment.name}.png"
    figure.savefig(path, dpi=_DOTS_PER_IN)
    return path
