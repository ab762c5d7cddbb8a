"""The entry point: finds the command, and turns a failure into one line."""

import os
import sys
import threading
from contextlib import suppress
from importlib import import_module

import click

from streamauction.errors import StreamAuctionError
from streamauction.printable import printable

# The summaries stand here so that `--help` imports no command.
_JOBS = {
    "Try it": {
        "demo": ("demo", "Run broker, auctioneer, gateway and payer on a sample."),
    },
    "Run a programme": {
        "forecast": ("forecast", "Show what a campaign would buy, and what people would earn."),
        "serve": ("serve", "Run the auctioneer."),
        "campaign": ("campaign", "Open, change, close or show campaigns."),
        "gateway": ("gateway", "Let phones and backends take part over HTTP."),
    },
    "Pay people": {
        "payout": ("payout", "Write a payout run: what is owed and in no earlier run."),
        "payee": ("payee", "Credit, debit, hold or erase a payee, or show statements."),
        "forward": ("forward", "Post each accepted decision to a webhook."),
    },
    "Keep the books": {
        "ledger": ("ledger", "Export decisions, or totals by payee."),
        "explain": ("explain", "Say why a user won or lost, and at what price."),
        "verify": ("verify", "Recompute the journal and confirm every decision."),
        "backup": ("backup", "Copy the journal and the stores while they are in use."),
        "restore": ("restore", "Put a backup in service, and say what it has forgotten."),
    },
    "Make and play traces": {
        "replay": ("replay", "Decide a trace offline, or feed it to a live auctioneer."),
        "record": ("record", "Capture live arrivals as a trace."),
        "generate": ("generate", "Make a seeded campaign and trace."),
        "import": ("import_tracks", "Turn GPS tracks into a campaign and a trace."),
    },
    "Study the mechanisms": {
        "compare": ("compare", "Run every mechanism on a trace, side by side."),
        "audit": ("audit", "Check a mechanism's four properties on a trace."),
        "experiments": ("experiments", "Regenerate the paper's six plots."),
    },
}
_COMMANDS = {name: entry for commands in _JOBS.values() for name, entry in commands.items()}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = import_module(f"{__package__}.{_COMMANDS[cmd_name][0]}").command
        _read_options_from_environment(command)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, _COMMANDS))
        for job, commands in _JOBS.items():
            with formatter.section(job):
                formatter.write_dl([(name.ljust(width), c[1]) for name, c in commands.items()])

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except StreamAuctionError as error:
            raise click.ClickException(printable(str(error), keep="\n")) from None
        except BrokenPipeError:
            # The reader, such as `head`, has had enough. Python would complain again at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise click.exceptions.Exit(141) from None
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            raise click.ClickException(printable(f"{where}{error.strerror or error}")) from None


def _read_options_from_environment(command: click.Command) -> None:
    for option in command.params:
        if isinstance(option, click.Option) and option.envvar is None:
            flag = max(option.opts, key=len).lstrip("-")
            option.envvar = f"STREAMAUCTION_{flag.upper().replace('-', '_')}"
    for subcommand in getattr(command, "commands", {}).values():
        _read_options_from_environment(subcommand)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
    epilog="Every option can come from the environment: --data is STREAMAUCTION_DATA.",
)
@click.version_option(package_name="streamauction")
def main() -> None:
    """A durable, truthful auctioneer for crowd-sensing, on MQTT or Kafka."""


def run_as_process() -> None:
    try:
        main(prog_name="streamauction")
    except SystemExit as ending:
        # Python aborts if it shuts down around a thread that is reading a pipe or in the solver.
        if any(thread.daemon for thread in threading.enumerate()):
            for stream in (sys.stdout, sys.stderr):
                with suppress(OSError):
                    stream.flush()
            os._exit(int(ending.code or 0))
        raise
