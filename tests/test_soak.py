"""The soak, made short, and proof that its checker can fail. tests/kafka has the one on Kafka."""

import ast
import json
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from benchmarks.soak import award_checker, checker, evidence, payment_checker
from benchmarks.soak.award_checker import coverage
from benchmarks.soak.checker import findings
from benchmarks.soak.evidence import Amendment, Delivered, Evidence, Payments, Span, Story
from benchmarks.soak.on_mosquitto import OnMosquitto
from benchmarks.soak.run import soak
from benchmarks.soak.workload import Workload


async def test_every_kind_of_fault_on_mosquitto(tmp_path):
    with OnMosquitto(tmp_path) as scene:
        outcome = await soak(scene, Workload(2000, campaigns=4, seed=1), len(scene.faults()))
    assert not outcome.findings, outcome
    assert len(outcome.evidence.decisions) >= 2000 and outcome.payments.forgotten
    covered = +coverage(outcome.evidence)
    assert {"delivered", "partly delivered", "lapsed", "amendments"} <= covered.keys(), outcome


def encoded(*messages):
    return [json.dumps(each).encode() for each in messages]


def kinds_in(seen):
    return {finding.partition(":")[0] for finding in findings(seen)}


def decision(seq, user, payment):
    outcome = {"accepted": payment is not None, "payment": payment}
    return {"id": f"id-{user}", "campaign": "c", "seq": seq, "user": user, **outcome}


ANN, BOB, CAT = decision(1, "ann", "5.00"), decision(2, "bob", "5.00"), decision(3, "cat", None)


def kinds_found(topic, answers=(ANN, BOB, CAT), budget="10.00", owed="10.00", amended=()):
    """Ann bids from second 10 to 11, Bob from 20 to 21 and Cat from 30 to 31."""
    summary = {"campaign": "c", "last_seq": 3, "winners": 2, "total_owed": owed}
    stories = [
        Story("north", {"campaign": "c", "user": user}, Span(at, at + 1), decision=answer)
        for user, at, answer in zip(("ann", "bob", "cat"), (10, 20, 30), answers, strict=True)
    ]
    seen = Evidence(
        [{"campaign": "c", "budget": budget}],
        stories,
        [Amendment("c", amount, Span(at, at + 1)) for at, amount in amended],
        decisions=encoded(*topic),
        summaries=encoded(summary) if owed else [],
    )
    return kinds_in(seen)


@pytest.mark.parametrize(
    ("topic", "others", "kinds"),
    [
        ([ANN, BOB, ANN, CAT], {}, set()),
        ([ANN, BOB], {}, {"lost", "torn"}),
        ([ANN, BOB, CAT], {"answers": [ANN, BOB, None]}, {"lost"}),
        ([ANN, BOB, CAT], {"owed": None}, {"lost"}),
        ([ANN, BOB, CAT], {"answers": [ANN, BOB | {"payment": "4.00"}, CAT]}, {"changed"}),
        ([ANN, BOB, CAT | {"reason": "closed"}, CAT], {}, {"changed", "torn"}),
        ([ANN, BOB, CAT | {"seq": 2}], {"answers": [ANN, BOB, CAT | {"seq": 2}]}, {"changed"}),
        ([ANN, BOB, CAT | {"seq": 4}], {"answers": [ANN, BOB, CAT | {"seq": 4}]}, {"torn"}),
        ([ANN, BOB, CAT, decision(2, "dan", "5.00")], {}, {"changed", "torn", "over budget"}),
        ([ANN, BOB, CAT], {"owed": "9.00"}, {"torn"}),
        ([ANN, BOB, CAT], {"budget": "9.99"}, {"over budget"}),
        ([ANN, BOB, CAT], {"budget": "5.00", "amended": [(15, "10.00")]}, set()),
        ([ANN, BOB, CAT], {"budget": "5.00", "amended": [(25, "10.00")]}, {"over budget"}),
        ([ANN, BOB, CAT], {"amended": [(25, "1.00")]}, set()),
        ([ANN, BOB, CAT], {"amended": [(20, "1.00")]}, set()),
        ([ANN, BOB, CAT], {"amended": [(15, "9.99"), (25, "10.00")]}, {"over budget"}),
    ],
)
def test_the_checker_finds_what_is_planted_in_decisions(topic, others, kinds):
    assert kinds_found(topic, **others) == kinds


AWARD = {"id": "id-ann", "campaign": "c", "user": "ann", "payment": "3.10"}
AWARD |= {"deliver_by": "1970-01-01T00:01:40.000Z", "tasks": {"a": "1.855", "b": "4"}}
BOTH = Delivered("north", ["a", "b"], confirmed_at=90)
ONLY_A, ONLY_B = BOTH._replace(tasks=["a"]), BOTH._replace(tasks=["b"])
LAPSED = "not_delivered", None


def award_that_ends(reason, payment, *, told=(), topic=(AWARD,), terms=(), seen=(), **changes):
    """It is due at second 100."""
    ending = decision(1, "ann", payment) | {"reason": reason} | dict(told)
    story = Story("north", {"campaign": "c", "user": "ann"}, Span(0, 1), AWARD, BOTH, None, ending)
    summary = {"campaign": "c", "last_seq": 1, "winners": bool(payment), "total_owed": payment or 0}
    return Evidence(
        [{"campaign": "c", "mechanism": "tariff", "deliver_within": "99s"} | dict(terms)],
        [replace(story, **changes)],
        decisions=encoded(ending),
        awards=encoded(*topic),
        summaries=encoded(summary),
        **dict(seen),
    )


@pytest.mark.parametrize(
    ("ending", "others", "kinds"),
    [
        (("delivered", "3.10"), {"topic": [AWARD, AWARD]}, set()),
        (("delivered", "3.11"), {}, {"mispaid"}),
        (("delivered", "3.10"), {"delivery": None}, {"mispaid"}),
        (("delivered", "3.10"), {"delivery": ONLY_B}, {"mispaid"}),
        (("delivered", "3.10"), {"award": None, "topic": []}, {"mispaid"}),
        (("delivered", "3.10"), {"terms": {"confirmed_by": "inspector"}}, {"mispaid"}),
        (("delivered", "3.10"), {"voided": True}, {"mispaid"}),
        (("delivered", "3.10"), {"told": {"id": "another"}}, {"changed"}),
        (("delivered", "3.10"), {"topic": [AWARD | {"payment": "3.00"}]}, {"changed"}),
        (("delivered", "3.10"), {"topic": [AWARD | {"user": "bob"}]}, {"torn"}),
        (("delivered", "3.10"), {"decision": None}, {"lost"}),
        (("partly_delivered", "1.24"), {"delivery": ONLY_B}, set()),
        (("partly_delivered", "1.25"), {"delivery": ONLY_B}, {"mispaid"}),
        (("partly_delivered", "0.00"), {"delivery": ONLY_A}, set()),
        (("voided", None), {"delivery": None, "voided": True}, set()),
        (("voided", None), {"delivery": None, "voided": False}, {"mispaid"}),
        (LAPSED, {}, {"lapsed"}),
        (LAPSED, {"seen": {"outages": [Span(80, 200)]}}, {"lapsed"}),
        (LAPSED, {"seen": {"broker_losses": [80, 110]}}, {"lapsed"}),
        (LAPSED, {"seen": {"broker_losses": [95]}}, set()),
        (LAPSED, {"delivery": BOTH._replace(confirmed_at=99.5)}, set()),
        (LAPSED, {"delivery": BOTH._replace(sender="south")}, set()),
        (LAPSED, {"delivery": BOTH._replace(tasks=[])}, set()),
    ],
)
def test_the_checker_finds_what_is_planted_in_awards(ending, others, kinds):
    assert kinds_in(award_that_ends(*ending, **others)) == kinds


@pytest.mark.parametrize(("back_at", "count"), [(99, 0), (101, 1)])
def test_a_restart_counts_only_if_it_spans_the_deadline(back_at, count):
    seen = award_that_ends("delivered", "3.10", seen={"outages": [Span(80, back_at)]})
    assert coverage(seen)["paid after a restart across the deadline"] == count


PAID = {"amount": "10.00", "decisions": ["id-ann", "id-bob"]}


@pytest.mark.parametrize(
    ("changes", "kinds"),
    [
        ({"posted": [ANN, BOB, ANN]}, set()),
        ({"told": [ANN, BOB, CAT, BOB | {"payment": "1.00"}, decision(3, "ann", None)]}, set()),
        ({"told": [ANN, BOB, CAT, decision(4, "cat", "1.00")]}, {"missed"}),
        ({"posted": [ANN]}, {"missed"}),
        ({"in_runs": []}, {"missed"}),
        ({"in_runs": [PAID, {"amount": "5.00", "decisions": ["id-bob"]}]}, {"paid twice"}),
        ({"posted": [ANN, BOB, BOB | {"payment": "1.00"}]}, {"paid twice", "mispaid"}),
        ({"posted": [ANN, BOB, decision(3, "cat", "1.00")]}, {"paid twice"}),
        ({"in_runs": [PAID | {"amount": "9.00"}]}, {"mispaid"}),
        ({"budgets_found": {"c": "1000.00"}}, {"wrong budget"}),
        ({"budgets_found": {}}, {"wrong budget"}),
    ],
)
def test_the_checker_finds_what_is_planted_in_payments(changes, kinds):
    sound = Payments([ANN, BOB, CAT], [PAID], [ANN, BOB], {"c": "100"}, {"c": "100.00"})
    found = payment_checker.payment_findings(replace(sound, **changes))
    assert {finding.partition(":")[0] for finding in found} == kinds


def test_the_checker_imports_only_the_standard_library():
    parts = checker, award_checker, payment_checker, evidence
    nodes = [n for part in parts for n in ast.walk(ast.parse(Path(part.__file__).read_text()))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {name.name for node in nodes if isinstance(node, ast.Import) for name in node.names}
    modules -= {part.__name__ for part in parts}
    assert {module.partition(".")[0] for module in modules} <= sys.stdlib_module_names
