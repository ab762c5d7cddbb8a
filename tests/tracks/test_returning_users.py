import json

import pytest
from click.testing import CliRunner

from streamauction.cli.main import main
from tests.support.shared import shared_path

STANDING = ("--refill", "6h", "--deliver-within", "2h")


def commutes(*people, title="driver"):
    """Each rides for ten minutes at 08:00, and again at 17:00."""
    rows = (
        f"{person},2027-01-04T{hour}:{minute:02}:00Z,{47.0001 + minute / 500:.4f},{2.0001 + n / 10}"
        for n, person in enumerate(people)
        for hour in ("08", "17")
        for minute in range(11)
    )
    return "\n".join([f"{title},time,lat,lon", *rows])


def decisions(run):
    result = CliRunner().invoke(main, ["replay", str(run.out / "arrivals.jsonl"), "--strict"])
    assert result.exit_code == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


def test_each_trip_is_an_offer_that_delivers_at_its_end(run_import):
    run = run_import(commutes("ann"), *STANDING, "--budget-per-day", "50", "--cell-value", "9")
    lines = [(a.get("type"), a["user"], a["offer"][11:16], a["time"][11:16]) for a in run.arrivals]
    assert lines == [
        (None, "ann", "08:00", "08:00"),
        ("delivery", "ann", "08:00", "08:10"),
        (None, "ann", "17:00", "17:00"),
        ("delivery", "ann", "17:00", "17:10"),
    ]
    terms = [run.campaign[k] for k in ("mechanism", "refill", "deliver_within", "budget_per_day")]
    assert terms == ["tariff", "6h", "2h", "50"]
    assert [decision["reason"] for decision in decisions(run)] == ["delivered"] * 2


def test_the_user_may_be_any_column_a_folder_or_a_file(run_import, tmp_path):
    def users(*arguments):
        return [bid["user"] for bid in run_import(*arguments, "--refill", "1h").arrivals]

    assert users(commutes("a", "b", title="colour"), "--user", "colour") == list("abab")
    for name in ("2027-01-04/ann/ride.csv", "2027-01-04/bob/ride.csv", "eve.csv"):
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "in" / name).write_text(commutes("Acme X1", title="device"))
    assert users(tmp_path / "in") == ["ann", "bob", "eve"] * 2


def test_a_tariff_with_no_refill_closes_after_the_last_trip(run_import):
    run = run_import(commutes("ann", "bob"), "--mechanism", "tariff")
    assert run.campaign["closes_at"] == "2027-01-04T17:01:00Z"
    assert len(decisions(run)) == 4


def test_trips_that_outlast_the_time_to_deliver_are_counted(run_import):
    run = run_import(commutes("ann", "bob"), "--refill", "1h", "--deliver-within", "5m")
    assert "For 4 that is later than --deliver-within allows" in run.said


def test_a_trip_with_no_date_is_refused(run_import):
    assert "a trip with no date" in run_import("lat,lon\n47.1,2.1", *STANDING).said


@pytest.mark.parametrize(("name", "column"), [("porto-taxis.csv", 4), ("austin-buses.csv", 0)])
def test_each_real_vehicle_is_one_user(run_import, name, column):
    path = shared_path(f"tracks/{name}")
    rows = [row for row in path.read_text().splitlines()[1:] if not row.endswith('"[]"')]
    vehicles = {row.split(",")[column].strip('"') for row in rows}
    run = run_import(path, *STANDING, "--resolution", "8")
    assert {line["user"] for line in run.arrivals} == vehicles
    assert len(decisions(run)) * 2 == len(run.arrivals)
