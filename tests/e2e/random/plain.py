"""The reference: a plain directory that gets only the calls that count, and no help from txn."""

import os
import stat

from calls import Process, tree
from draw import RESERVED_BLOCKS

# Among calls, these mark where a process starts and where it ends.
START, END = "start", "end"
UNREPEATABLE = ("inode", "exact time")


class Plain:
    """Works in a directory of its own below `home`, which becomes the working directory."""

    def __init__(self, home):
        self.home, self.generation = home, 0
        self.events, self.processes = [], []
        self.start_afresh()

    def start_afresh(self):
        while self.processes:
            self.processes.pop().end()
        self.events, self.generation = [], self.generation + 1
        os.mkdir(f"{self.home}/{self.generation}")
        os.chdir(f"{self.home}/{self.generation}")

    def add(self, event):
        self.events.append(event)
        if event == START:
            return self.processes.append(Process())
        if event == END:
            return self.processes.pop().end()
        return self.processes[-1].perform(event)

    def become(self, events):
        """A plain directory cannot take a call back, so it may have to begin again without it."""
        if events[:len(self.events)] != self.events:
            self.start_afresh()
        for event in events[len(self.events):]:
            self.add(event)


def tree_of(directory):
    here = os.open(".", os.O_PATH)
    os.chdir(directory)
    found = tree()
    os.fchdir(here)
    os.close(here)
    return found


def open_up(directory):
    """Lets the owner see all that modes have hidden."""
    for entry in os.scandir(directory):
        if not entry.is_symlink():
            os.chmod(entry, stat.S_IMODE(entry.stat().st_mode) | 0o700)
        if entry.is_dir(follow_symlinks=False):
            open_up(entry)


def differences(found, wanted, ignored=UNREPEATABLE):
    """How one tree, or a part of it, differs from another."""
    for path in sorted(found.keys() | wanted.keys()):
        if path not in found or path not in wanted:
            yield f"{path} is {'missing' if path in wanted else 'one too many'}"
            continue
        for field in sorted(found[path].keys() - set(ignored)):
            ours, theirs = found[path][field], wanted[path].get(field)
            if field == "blocks" and isinstance(ours, dict) and isinstance(theirs, dict):
                ours, theirs = wrong_blocks(ours, theirs), []
            if ours != theirs:
                yield f"{path} has {field} {ours}, not {theirs}"


def wrong_blocks(found, wanted):
    """Zeros may be a hole, but a hole must stay one."""
    changed = {number for number in found | wanted if found.get(number) != wanted.get(number)}
    filled = found.keys() - wanted.keys() - set(RESERVED_BLOCKS)
    return sorted(changed | filled)
