"""`streamauction experiments`."""

from pathlib import Path

import click

from streamauction.analysis.extras import require
from streamauction.cli.analysis_options import echo_lines
from streamauction.cli.output import guard_output
from streamauction.cli.progress import Progress

_SEEDS, _QUICK_SEEDS = 20, 2


@click.command()
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    required=True,
    metavar="DIR",
    help="Where to write the six plots and experiments.json.",
)
@click.option(
    "--seeds",
    type=click.IntRange(2, 200),
    metavar="N",
    help=f"Markets for each point; the online plots use five times as many.  [default: {_SEEDS}]",
)
@click.option("--quick", is_flag=True, help="A few points and seeds, to see that it runs.")
def command(out: Path, seeds: int | None, quick: bool) -> None:
    """Regenerate the paper's six plots, with adaptive and the ceiling added."""
    require("experiments", "highspy", "matplotlib")
    from streamauction.analysis.experiment_files import write_experiments
    from streamauction.analysis.experiments import Laboratory

    for path in (out / "experiments.json", *out.glob("*.png")):
        guard_output(path)
    out.mkdir(parents=True, exist_ok=True)
    seeds = seeds or (_QUICK_SEEDS if quick else _SEEDS)
    with Progress() as progress:
        experiments = Laboratory(seeds, coarse=quick, on_step=progress.step).run()
    echo_lines(f"Wrote {path}" for path in write_experiments(experiments, out))
