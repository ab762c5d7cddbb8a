"""The soak, made short, and proof that its checker can fail. tests/kafka has the one on Kafka."""

import ast
import json
import sys
from pathlib import Path

import pytest

from benchmarks.soak import checker
from benchmarks.soak.checker import Evidence, findings
from benchmarks.soak.on_mosquitto import OnMosquitto
from benchmarks.soak.run import soak
from benchmarks.soak.workload import Workload


async def test_every_kind_of_fault_on_mosquitto(tmp_path):
    with OnMosquitto(tmp_path) as scene:
        outcome = await soak(scene, Workload(3000, campaigns=4, seed=1), len(scene.faults()))
    assert not outcome.findings, outcome
    assert len(outcome.evidence.decisions) >= 3000


def decision(seq, user, payment):
    outcome = {"accepted": payment is not None, "payment": payment}
    return {"id": f"id-{user}", "campaign": "c", "seq": seq, "user": user, **outcome}


ANN, BOB, CAT = decision(1, "ann", "5.00"), decision(2, "bob", "5.00"), decision(3, "cat", None)


def kinds_found(topic, answers=(ANN, BOB, CAT), budget="10.00", owed="10.00"):
    summary = {"campaign": "c", "last_seq": 3, "winners": 2, "total_owed": owed}
    evidence = Evidence(
        terms=[{"campaign": "c", "budget": budget}],
        bids=[{"campaign": "c", "user": user} for user in ("ann", "bob", "cat")],
        answers=list(answers),
        decisions=[json.dumps(each).encode() for each in topic],
        summaries=[json.dumps(summary).encode()] if owed else [],
    )
    return {finding.partition(":")[0] for finding in findings(evidence)}


@pytest.mark.parametrize(
    ("topic", "others", "kinds"),
    [
        ([ANN, BOB, ANN, CAT], {}, set()),
        ([ANN, BOB], {}, {"lost", "torn"}),
        ([ANN, BOB, CAT], {"answers": [ANN, BOB]}, {"lost"}),
        ([ANN, BOB, CAT], {"owed": None}, {"lost"}),
        ([ANN, BOB, CAT], {"answers": [ANN, BOB | {"payment": "4.00"}, CAT]}, {"changed"}),
        ([ANN, BOB, CAT | {"reason": "closed"}, CAT], {}, {"changed", "torn"}),
        ([ANN, BOB, CAT | {"seq": 2}], {"answers": [ANN, BOB, CAT | {"seq": 2}]}, {"changed"}),
        ([ANN, BOB, CAT | {"seq": 4}], {"answers": [ANN, BOB, CAT | {"seq": 4}]}, {"torn"}),
        ([ANN, BOB, CAT, decision(2, "dan", "5.00")], {}, {"changed", "torn", "over budget"}),
        ([ANN, BOB, CAT], {"owed": "9.00"}, {"torn"}),
        ([ANN, BOB, CAT], {"budget": "9.99"}, {"over budget"}),
    ],
)
def test_the_checker_finds_what_is_planted(topic, others, kinds):
    assert kinds_found(topic, **others) == kinds


def test_the_checker_imports_only_the_standard_library():
    nodes = list(ast.walk(ast.parse(Path(checker.__file__).read_text())))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {name.name for node in nodes if isinstance(node, ast.Import) for name in node.names}
    assert {module.partition(".")[0] for module in modules} <= sys.stdlib_module_names
