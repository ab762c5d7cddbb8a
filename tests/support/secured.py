"""A real Mosquitto that runs the files in deploy/mosquitto, with TLS, users and access rules."""

import contextlib
import shutil
import subprocess

from streamauction.brokers.embedded import free_port
from streamauction.client import BrokerSettings
from tests.support.mosquitto import Mosquitto, program
from tests.support.shared import ROOT


class SecuredMosquitto(Mosquitto):
    """Only the listeners' addresses differ from the files. `client_settings` join the clients'."""

    def __init__(self, folder, *client_settings):
        super().__init__(folder)
        self.url = f"mqtts://127.0.0.1:{self.port}"
        self.auctioneer_port = free_port()
        self.secrets = self.folder / "secrets"
        local_files = shutil.ignore_patterns("data", "secrets")
        shutil.copytree(ROOT / "deploy/mosquitto", self.folder, ignore=local_files)
        program("mosquitto_passwd")
        self.add_users("payer", "operator", "north", "south").check_returncode()
        listeners = {
            "listener 8883": "\n".join([f"listener {self.port} 127.0.0.1", *client_settings]),
            "listener 8884": f"listener {self.auctioneer_port} 127.0.0.1",
        }
        lines = (self.folder / "mosquitto.conf").read_text().splitlines()
        self.settings = [listeners.pop(line, line) for line in lines]
        assert not listeners

    def start(self):
        with contextlib.chdir(self.folder):
            return super().start()

    def add_users(self, *names):
        return subprocess.run([self.folder / "add-users", *names], capture_output=True, text=True)

    def password(self, user):
        return (self.secrets / f"{user}.password").read_text().strip()

    def options(self, user, **changes):
        """How `user` connects, as the fields of `BrokerSettings`. None leaves a field out."""
        options = {
            "url": f"mqtts://127.0.0.1:{self.auctioneer_port}"
            if user == "auctioneer"
            else self.url,
            "username": user,
            "password_file": self.secrets / f"{user}.password",
            "ca_file": self.secrets / "ca.crt",
        }
        return {name: value for name, value in (options | changes).items() if value is not None}

    def settings_for(self, user, **changes):
        return BrokerSettings(**self.options(user, **changes))

    def flags(self, user, **changes):
        options = self.options(user, **changes)
        flags = [f"--broker={options.pop('url')}"]
        return flags + [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
