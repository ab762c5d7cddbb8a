import json
from itertools import count

import pytest

from tests.support.commands import invoke
from tests.support.rig import Rig

_numbers = count(1)


@pytest.fixture(scope="session")
def shared_rig(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("operator")) as rig:
        yield rig


class Operator:
    """Runs commands in this process, on a campaign of its own in a real service."""

    def __init__(self, rig, folder):
        self.rig = rig
        self.name = f"operated-{next(_numbers)}"
        self.file = folder / "campaign.json"
        self.where = ["--broker", rig.url, *rig.options]

    def write(self, **terms):
        tasks = {"a": "10.00", "b": "6.00", "c": "4.00"}
        defaults = {"currency": "EUR", "mechanism": "half-marginal", "tasks": tasks}
        self.file.write_text(json.dumps({"campaign": self.name, **defaults | terms}))
        return self.file

    def open(self, status=0, **terms):
        return invoke("campaign", "open", self.write(**terms), *self.where, status=status)

    def do(self, action, *arguments, **options):
        return invoke("campaign", action, self.name, *arguments, *self.where, **options)

    def status(self, action="show", *arguments):
        return json.loads(self.do(action, *arguments, "--json").stdout)

    def feed(self, lines, *arguments):
        trace = "\n".join(json.dumps({"campaign": self.name} | line) for line in lines)
        return invoke("replay", "-", "--to", *self.where[1:], *arguments, input=trace)

    def books(self, command, *arguments):
        return invoke(command, self.name, *arguments, "--data", self.rig.service.data)


@pytest.fixture
def operator(shared_rig, tmp_path):
    return Operator(shared_rig, tmp_path)
