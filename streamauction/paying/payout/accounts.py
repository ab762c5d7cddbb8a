"""The steps of making a payout run, and of writing one again."""

import sqlite3
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from streamauction.errors import StreamAuctionError
from streamauction.messages.moments import to_ms
from streamauction.paying.payout import run_files
from streamauction.paying.payout.formats import WRITERS
from streamauction.paying.payout.run_files import Run
from streamauction.paying.payout.runs import payments_of, totals_of
from streamauction.paying.payout.sepa import Order


@dataclass(frozen=True)
class Payout:
    """One command's output. Each method returns what to tell the operator."""

    database: sqlite3.Connection
    out: Path
    format: str
    warn: Callable[[str], None]

    def finish_interrupted(self) -> str | None:
        """If a crash kept a run from its file, this command's file is that run's."""
        run = next((run for run in run_files.runs_in(self.database) if run.draft), None)
        if run is None or run.draft is None:
            return None
        if run.is_in(run.file) and not run.draft.exists():
            run_files.note_written(self.database, run)
            if not run.is_in(self.out):
                self.warn(f"an interrupted command left run {run.number} in {run.file}; send it")
                return None
        elif not run.draft.exists():
            raise StreamAuctionError(
                f"run {run.number} was interrupted, and {run.file} may have appeared and been "
                f"moved since. Write it with --run {run.number}, and send it unless it was sent"
            )
        elif run.format != self.format:
            raise _unfinished(run)
        else:
            run_files.check_free(self.database, self.out, run)
            run_files.hand_out(self.database, run, self.out)
        self.warn(f"run {run.number} was interrupted, so this finishes it and makes no new run")
        return self._describe(run.number)

    def record(self, number: int, order: Order | None) -> str:
        """Commit what was allotted to the run, and write its file."""
        made = datetime.now(UTC)
        write = partial(order.write, self.database, number, made) if order else self._table(number)
        if not totals_of(self.database, number).count:
            self.database.commit()
            if order:
                return "Nothing is to be paid, so there is no run and no file."
            run_files.write_whole(self.database, self.out, write)
            return f"Nothing is to be paid, so there is no run, and {self.out} lists no payment."
        run = run_files.keep(self.database, number, to_ms(made), self.format, write)
        run_files.hand_out(self.database, run, self.out)
        return self._describe(number)

    def write_again(self, run: Run) -> str:
        if self.format not in (run.format, *WRITERS):
            raise StreamAuctionError(f"run {run.number} was not made as a bank file")
        if self.format != run.format:
            if run.draft:
                raise _unfinished(run)
            run_files.write_whole(self.database, self.out, self._table(run.number))
        elif run.draft:
            run_files.check_free(self.database, self.out, run)
            run_files.hand_out(self.database, run, self.out)
        else:
            write = partial(run_files.copy, self.database, run)
            run_files.write_whole(self.database, self.out, write)
        if not run.draft:
            self.warn(f"run {run.number} was written before, to {run.file}; send it only once")
        if (returned := totals_of(self.database, run.number, only_returned=True)).count:
            self.warn(f"{returned} of it was returned, and goes into a later run")
        return self._describe(run.number)

    def _table(self, number: int) -> run_files.Write:
        return partial(WRITERS[self.format], payments_of(self.database, number))

    def _describe(self, number: int) -> str:
        totals = totals_of(self.database, number)
        payments = f"{totals.count:,} payment{'s' * (totals.count != 1)}"
        return f"Run {number} is in {self.out}: {payments}, {totals}."


def _unfinished(run: Run) -> StreamAuctionError:
    return StreamAuctionError(
        f"run {run.number} was interrupted. Write it first in its own format: "
        f"--run {run.number} --out FILE.{run.format}"
    )
