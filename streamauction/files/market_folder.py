"""Writes a campaign and its trace side by side, where `replay` finds both."""

import os
from collections.abc import Iterable
from pathlib import Path

from streamauction.messages.campaign import Campaign

CAMPAIGN_FILE = "campaign.json"
TRACE_FILE = "arrivals.jsonl"


def write_market(folder: Path, campaign: Campaign, arrivals: Iterable[bytes]) -> None:
    """Earlier files stay until both new ones are whole."""
    terms = campaign.model_dump_json(indent=2, exclude_defaults=True).encode()
    contents = {folder / TRACE_FILE: arrivals, folder / CAMPAIGN_FILE: [terms]}
    drafts = {path: path.with_name(f".{path.name}.{os.getpid()}") for path in contents}
    folder.mkdir(parents=True, exist_ok=True)
    try:
        for path, lines in contents.items():
            with drafts[path].open("wb") as draft:
                draft.writelines(line + b"\n" for line in lines)
        for path in contents:
            drafts[path].replace(path)
    finally:
        for path in contents:
            drafts[path].unlink(missing_ok=True)
