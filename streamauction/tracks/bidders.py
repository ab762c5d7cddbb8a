"""Gives each route a user and, where users return, an offer."""

import re
from collections import Counter
from os.path import commonpath
from pathlib import Path

from streamauction.files.source import stem_of
from streamauction.messages.limits import NAME_CHARACTERS_MAX
from streamauction.messages.moments import format_ms
from streamauction.tracks.reading import Route

_is_a_date = re.compile(r"(19|20)\d\d([-_.]?\d\d){0,2}|\.\.").fullmatch


def by_bidder(routes: list[Route], users_return: bool) -> dict[tuple[str, str | None], Route]:
    files = {path: (path.absolute().parent, stem_of(path)) for path in {r.path for r in routes}}
    root = commonpath([folder for folder, _ in files.values()])
    files_using = Counter(name for name, _ in {(r.track.name, r.path) for r in routes})
    bidders: dict[tuple[str, str | None], Route] = {}
    wanted: list[tuple[str, str]] = []
    for route in routes:
        track, (folder, file) = route.track, files[route.path]
        # A folder names a person, unless a column does.
        folders = [stem_of(Path(p), whole=True) for p in folder.relative_to(root).parts]
        folders = [] if track.owner else [name for name in folders if not _is_a_date(name)]
        needs_file = not track.name or files_using[track.name] > 1
        name = "/".join(filter(None, [*folders, file * needs_file, track.name])) or "track"
        if users_return:
            user = track.owner or [*folders, file if track.owner is None else name][0] or name
            # Named by its start, a trip is the same offer in every import.
            wanted.append((user[:NAME_CHARACTERS_MAX], format_ms(route.span_ms[0] or 0)))
        else:
            wanted.append(("", name[: NAME_CHARACTERS_MAX - 10]))
    uses, numbers = Counter(wanted), Counter[tuple[str, str]]()
    for (user, stem), route in zip(wanted, routes, strict=True):
        name = stem
        while uses[user, stem] > 1 and uses[user, name]:
            numbers[user, stem] += 1
            name = f"{stem}-{numbers[user, stem]}"
        bidders[(user, name) if users_return else (name, None)] = route
    return bidders
