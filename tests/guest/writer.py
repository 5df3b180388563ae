#!/usr/bin/env python3
"""Changes files in an order that a seed decides, or checks what a crash has left of them.

usage: writer write DIR SEED          prints a line as each step is fsynced, until /run/stop-NAME exists
       writer check DIR SEED STEPS    passes if DIR holds that many steps or more, and part of the next at most
       writer check DIR SEED STEPS unordered    the same, but that part need not be the start
"""

import contextlib
import itertools
import os
import random
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

FILES = 12
TEMPORARY = "temporary"
# More steps than can be done while the report of one is on its way to the host.
UNREPORTED_MAX = 200

Files = dict[str, bytes]


class Step(NamedTuple):
    kind: str
    name: str
    offset: int
    data: bytes
    before: Files
    after: Files


def steps(seed: str) -> Iterator[Step]:
    rng = random.Random(seed)
    before: Files = {}
    while True:
        name = f"file{rng.randrange(FILES)}"
        old = before.get(name, b"")
        kind = rng.choices(["overwrite", "append", "replace", "delete"], [4, 3, 2, 1 if old else 0])[0]
        offset = {"overwrite": rng.randint(0, len(old)), "append": len(old)}.get(kind, 0)
        data = rng.randbytes(int(2 ** rng.uniform(4, 21)))
        after = before | {name: data if kind == "replace" else old[:offset] + data + old[offset + len(data) :]}
        if kind == "delete":
            del after[name]
        yield Step(kind, name, offset, data, before, after)
        before = after


def write(directory: Path, seed: str) -> None:
    directory.mkdir()
    parent = os.open(directory, os.O_RDONLY)
    for number, step in enumerate(steps(seed), 1):
        path = directory / step.name
        # An NFS client that repeats an unlink or a rename after a crash is told that the file has gone.
        if step.kind == "delete":
            path.unlink(missing_ok=True)
        else:
            target = directory / TEMPORARY if step.kind == "replace" else path
            with os.fdopen(os.open(target, os.O_WRONLY | os.O_CREAT, 0o644), "wb") as file:
                file.seek(step.offset)
                file.write(step.data)
                file.flush()
                os.fsync(file)
            if target != path:
                with contextlib.suppress(FileNotFoundError):
                    target.rename(path)
        if step.kind == "replace" or step.before.keys() != step.after.keys():
            os.fsync(parent)
        print(number, flush=True)
        if Path(f"/run/stop-{directory.name}").exists():
            return


def is_during(step: Step, found: Files, is_ordered: bool) -> bool:
    """Whether the files are as they were before the step, or hold the start of its write."""
    if found == step.before:
        return True
    if step.kind in ("replace", "delete") or step.name not in found:
        return False
    old, new, now = step.before.get(step.name, b""), step.after[step.name], found[step.name]
    if found != step.before | {step.name: now}:
        return False
    if not is_ordered:
        triples = zip(now, old.ljust(len(new), b"\0"), new, strict=False)
        return len(old) <= len(now) <= len(new) and all(byte in (was, will_be) for byte, was, will_be in triples)
    written = len(os.path.commonprefix([new, now]))  # noqa: RUF071
    return now[written:] == old[written:] and len(now) >= len(old)


def check(directory: Path, seed: str, reported: int, is_ordered: bool) -> None:
    found = {path.name: path.read_bytes() for path in directory.iterdir() if path.name != TEMPORARY}
    for done, step in enumerate(itertools.islice(steps(seed), reported, reported + UNREPORTED_MAX), reported):
        if is_during(step, found, is_ordered):
            print(f"{directory} holds {done} steps, of which {reported} were reported")
            return
    wanted = next(itertools.islice(steps(seed), reported, None)).before
    wrong = sorted(name for name in wanted | found if wanted.get(name) != found.get(name))
    sys.exit(f"{directory} lacks what {reported} steps from seed {seed} wrote: {wrong} differ")


match sys.argv[1:]:
    case ["write", where, number]:
        write(Path(where), f"{number} {Path(where).name}")
    case ["check", where, number, count, *options] if options in ([], ["unordered"]):
        check(Path(where), f"{number} {Path(where).name}", int(count), not options)
    case _:
        sys.exit(__doc__)
