"""Mosquitto gives old commands again: from an old snapshot, or as they are retained."""

import json
import shutil
import signal
import subprocess

from tests.support.mosquitto import program
from tests.support.rig import Rig


async def test_no_command_takes_effect_again(mosquitto, tmp_path):
    def publish(*flags, **fields):
        sending = [program("mosquitto_pub"), "-p", str(mosquitto.port), "-q", "1", *flags]
        body = json.dumps({"campaign": "c"} | fields)
        subprocess.run([*sending, "-t", f"{rig.prefix}/control/ops", "-m", body], check=True)

    stored, old = mosquitto.folder / "mosquitto.db", tmp_path / "old.db"
    with Rig(tmp_path, mosquitto.url) as rig:
        await rig.open(campaign="c")
        rig.service.process.send_signal(signal.SIGSTOP)
        publish(action="amend", changes={"budget": "1000"})
        publish("--retain", action="pause")
        mosquitto.stop()
        shutil.copy(stored, old)
        mosquitto.start()
        rig.service.process.send_signal(signal.SIGCONT)
        await rig.command("amend", campaign="c", changes={"budget": "100"})
        await rig.command("resume", campaign="c")
        rig.service.stop()
        mosquitto.stop()
        shutil.copy(old, stored)
        mosquitto.start()
        rig.service.start()
        (status,) = await rig.command("show", campaign="c")
        assert (status.budget, status.phase) == (100, "deciding")
        assert len(rig.service.events("a repeated command")) >= 3
