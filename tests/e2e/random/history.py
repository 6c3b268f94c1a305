"""One random history of a volume, held to a plain directory at every call and after every step.

Takes a seed and an empty directory to work in, and prints what it does.

A *batch* is the calls of one command, with those of its children that committed. It stays within
its *scope*: the whole volume, or one directory at the top that shares no file with the rest.
Batches with different scopes commute, so the model knows exactly what is left when only some of
them are committed or undone: what the plain directory has after just those.
"""

import json
import marshal
import os
import random
import stat
import subprocess
import sys
from collections import Counter
from dataclasses import dataclass

from calls import tree, walk
from draw import ALL, Draw, NoChoice, one_of
from plain import END, START, UNREPEATABLE, Plain, differences, open_up, tree_of

STEPS = 16
MAX_DEPTH = 3
WHOLE = "."
WORKER = [sys.executable, "-S", "-c", "import calls; calls.serve()"]


@dataclass(eq=False)
class Batch:
    scope: str
    events: list


@dataclass(eq=False)
class Commit:
    """What history has under `numbers`, with the batches in its scopes before and after."""

    numbers: list
    scopes: set
    before: list
    after: list
    # The modification times in its scopes before it, which an undo must restore exactly.
    times: dict


def scopes_of(batches):
    return {batch.scope for batch in batches}


def overlap(scopes, others):
    return bool(scopes and others and (WHOLE in scopes | others or scopes & others))


def within(batches, scopes):
    return [batch for batch in batches if overlap({batch.scope}, scopes)]


def is_in(path, scopes):
    return any(f"{path}/".startswith(f"{scope}/") for scope in scopes)


def is_directory(path):
    return stat.S_ISDIR(os.lstat(path).st_mode)


def has_all_names(directory):
    """Whether all that is below it can be reached, and has no other name elsewhere."""
    found = dict(walk(directory))
    files = [at for at in found.values() if not stat.S_ISDIR(at.st_mode)]
    names = Counter(at.st_ino for at in files)
    directories = filter(is_directory, [directory, *found])
    is_visible = all(os.access(path, os.R_OK | os.X_OK) for path in directories)
    return is_visible and all(names[at.st_ino] == at.st_nlink for at in files)


def require(condition, complaint):
    if not condition:
        sys.exit(complaint)


def require_alike(what, found, wanted, **options):
    wrong = list(differences(found, wanted, **options))
    require(not wrong, "\n  ".join([f"{what}:", *wrong]))


class Command:
    """A process that makes calls on request, or the innermost of its descendants."""

    def __init__(self, words, directory):
        print("$", *words, "calls")
        pipe = subprocess.PIPE
        self.process = subprocess.Popen(words + WORKER, cwd=directory, stdin=pipe, stdout=pipe)
        require(marshal.load(self.process.stdout) == "ready", "the command did not start")

    def tell(self, *message):
        os.write(self.process.stdin.fileno(), marshal.dumps(message))

    def ask(self, *message):
        self.tell(*message)
        return marshal.load(self.process.stdout)

    def start_child(self):
        print("$ txn run calls")
        require(self.ask("spawn", ["txn", "run", *WORKER]) == "ready", "the child did not start")

    def end(self, status):
        print("exit", status)
        self.tell("exit", status)
        self.process.communicate()
        require(self.process.returncode == status, f"it exited {self.process.returncode}")


class History:
    def __init__(self, seed, home):
        self.chance = random.Random(seed)
        self.volume, self.mount_point = f"{home}/volume", f"{home}/mount"
        os.umask(self.chance.choice([0, 0o022]))
        for directory in [self.volume, self.mount_point, f"{home}/plain"]:
            os.mkdir(directory)
        self.plain = Plain(f"{home}/plain")
        self.committed = []
        # The batches of the open transaction, or None if there is none.
        self.work = None
        # If a part of it that the model cannot tell has been committed: the numbers of the parts.
        self.parts = []
        self.commits, self.newest_number, self.times = [], None, {}
        self.tally = Counter()

    def txn(self, *words, may_exit=()):
        print("$ txn", *words)
        done = subprocess.run(["txn", *words], cwd=self.volume, capture_output=True, text=True)
        print(done.stderr, end="")
        require(done.returncode in (0, *may_exit), f"it exited {done.returncode}: {done.stderr}")
        return done

    def one(self, *choices):
        return one_of(self.chance, choices)

    def model(self, batches):
        self.plain.become([event for batch in batches for event in batch.events])

    def check_volume(self):
        self.model(self.committed)
        found = tree_of(self.volume)
        require_alike("in the volume", found, tree())
        self.times = {path: {"exact time": found[path]["exact time"]} for path in found}
        for path, status in walk(f"{os.environ['TXN_HOME']}/fs/history"):
            require(stat.S_ISDIR(status.st_mode) or status.st_nlink == 1, f"{path} is shared")

    # Commands

    def free_scopes(self):
        """The directories that can be scopes in the plain directory as it is."""
        scopes = [f"./{name}" for name in sorted(os.listdir())]
        return [scope for scope in scopes if is_directory(scope) and has_all_names(scope)]

    def scope_beside_work(self):
        """One in which a command that is not part of the open work meets none of its locks."""
        self.model(self.committed)
        taken = scopes_of(self.work or [])
        scopes = [WHOLE, WHOLE, *self.free_scopes()]
        return self.one(*(scope for scope in scopes if not overlap({scope}, taken)))

    def call(self, command, call):
        wanted = self.plain.add(call)
        if wanted == "ENOTSUP" and "zero" in call:
            return  # A view can zero a range even where the volume's file system cannot.
        found = command.ask("call", call)
        print(" ", *call, "->", found)
        require(found == wanted, f"{call} gave\n  {found}, and in a plain directory\n  {wanted}")
        self.tally["calls"] += 1

    def converse(self, command, scope, count, depth, kinds):
        """Makes calls in the innermost process of `command`, and in children of it."""
        self.plain.add(START)
        if self.chance.random() < 0.1:
            self.call(command, (0, "age", scope))
        for _ in range(count):
            if depth < MAX_DEPTH and self.chance.random() < 0.03:
                self.child(command, scope, depth + 1)
            self.call(command, Draw(self.chance, self.plain.processes[-1], scope, kinds).call())
        # Not always: to look at everything hides what goes wrong with files that were never seen.
        if self.chance.random() < 0.4:
            require_alike("inside", command.ask("tree", None), tree())
        self.plain.add(END)

    def child(self, command, scope, depth):
        before, status = list(self.plain.events), self.one(0, 0, 1)
        command.start_child()
        self.converse(command, scope, self.one(3, 10, 25), depth, ALL)
        print("exit", status)
        require(command.ask("exit", status) == status, "the child did not end as its command did")
        self.tally["children aborted" if status else "children committed"] += 1
        if status:
            self.plain.become(before)

    def batch(self, words, scope, status=0, directory=None, depth=0, kinds=ALL, count=None):
        """Runs a command over what the plain directory has now."""
        start, command = len(self.plain.events), Command(words, directory or self.volume)
        self.converse(command, scope, count or self.one(3, 10, 30, 60), depth, kinds)
        command.end(status)
        return Batch(scope, self.plain.events[start:])

    def mounted_batch(self, options, scope):
        # A mount commits a file only under a name that it has seen, so it is shown all of them.
        if not has_all_names(scope):
            raise NoChoice
        self.txn("mount", ".", self.mount_point, *options)
        list(walk(self.mount_point))
        kinds, count = ALL | {"tmpfile": 0}, self.one(5, 20)
        batch = self.batch([], scope, 0, self.mount_point, MAX_DEPTH, kinds, count)
        self.txn("unmount", self.mount_point)
        return batch

    # Commits

    def new_numbers(self):
        """The commit that history has gained, if any. It is None if it cannot be undone."""
        newest = json.loads(self.txn("log", "--json").stdout)[:1]
        if not newest or newest[0]["id"] == self.newest_number:
            return []
        self.newest_number, reason = newest[0]["id"], newest[0]["reason"]
        is_excused = reason and os.getuid() != 0 and "could not be read" in reason
        require(not reason or is_excused, f"it cannot be undone: {reason}")
        return [None if reason else self.newest_number]

    def advance(self, scopes, committed, numbers):
        """Notes that commits have left the volume with the batches `committed`."""
        before, self.committed = within(self.committed, scopes), committed
        if numbers and all(numbers):
            times = {path: time for path, time in self.times.items() if is_in(path, scopes)}
            self.commits.append(Commit(numbers, scopes, before, within(committed, scopes), times))
        self.check_volume()

    def take(self, batches, numbers):
        self.advance(scopes_of(batches), self.committed + batches, numbers)

    def status(self):
        return json.loads(self.txn("status", "--json", "work").stdout)

    def check_work(self):
        self.model(self.committed + self.work)
        command = Command(["txn", "run", "--in", "work"], self.volume)
        require_alike("in the open work", command.ask("tree", None), tree())
        command.end(0)

    # Steps. Each raises NoChoice, before it has done anything, if it has nothing to choose from.

    def run_bare(self):
        scope = self.scope_beside_work()
        self.take([self.batch([], scope, depth=MAX_DEPTH)], [])

    def run_and_commit(self):
        scope = self.scope_beside_work()
        volume = self.one(WHOLE, WHOLE, scope)
        # A child's working directory must be in a volume.
        depth = 0 if volume == WHOLE else MAX_DEPTH
        batch = self.batch(["txn", "run", "-v", volume], scope, depth=depth)
        self.take([batch], self.new_numbers())

    def run_and_abort(self):
        scope, before = self.scope_beside_work(), tree_of(self.volume)
        self.batch(["txn", "run"], scope, status=1)
        require_alike("after an abort", tree_of(self.volume), before, ignored=())

    def run_on_a_mount(self):
        scope = self.scope_beside_work()
        self.take([self.mounted_batch([], scope)], [])
        self.new_numbers()

    def scope_in_work(self):
        self.model(self.committed + (self.work or []))
        scopes = self.free_scopes()
        return self.one(*scopes) if scopes and self.chance.random() < 0.6 else WHOLE

    def begin(self):
        if self.chance.random() < 0.5:
            self.txn("begin", "work")
            self.work = []
        else:
            self.work = [self.batch(["txn", "run", "--keep=work"], self.scope_in_work())]
        self.add_to_work()

    def add_to_work(self):
        scope, before = self.scope_in_work(), tree_of(self.volume)
        if self.chance.random() < 0.15:
            self.work.append(self.mounted_batch(["--tx", "work"], scope))
        else:
            status = self.one(0, 0, 0, 1)
            batch = self.batch(["txn", "run", "--in", "work"], scope, status)
            self.work += [] if status else [batch]
        require_alike("under open work", tree_of(self.volume), before, ignored=())

    def commit_a_scope(self):
        scopes = scopes_of(self.work)
        scope = self.one(*sorted(scopes - {WHOLE} if WHOLE not in scopes else []))
        done = self.txn("commit", "work", "--only", scope, may_exit=[1])
        if done.returncode:
            return require("matches no change" in done.stderr, "the selection was refused")
        part = within(self.work, {scope})
        self.work = [batch for batch in self.work if batch not in part]
        self.take(part, self.new_numbers())
        self.check_work()

    def commit_some_paths(self):
        changes, before = self.status(), tree_of(self.volume)
        changes = [change for change in changes if change["path"] != self.volume]
        chosen = [self.one(*changes) for _ in range(self.one(1, 2, 5))]
        paths = {path for change in chosen for path in (change["path"], change["from"]) if path}
        paths = sorted("." + path.removeprefix(self.volume) for path in paths)
        done = self.txn("commit", "work", *(f"--only={path}" for path in paths), may_exit=[1])
        if done.returncode:
            is_explained = "select" in done.stderr or "goes with it" in done.stderr
            require(is_explained, "the selection was refused for no good reason")
            require_alike("after a refusal", tree_of(self.volume), before, ignored=())
        else:
            self.parts += self.new_numbers()
            self.check_part(chosen, before)
            self.tally["selections accepted"] += 1
        self.check_work()

    def check_part(self, chosen, before):
        """The chosen files are as in the work, and no file is a mixture of two versions."""
        self.model(self.committed + self.work)
        found, whole = tree_of(self.volume), tree()
        ignored = (*UNREPEATABLE, "links", "first name")
        files = {path: entry for path, entry in found.items() if entry["size"] is not None}
        for change in chosen:
            path = "." + change["path"].removeprefix(self.volume)
            if change["change"] == "added" and path in files and path in whole:
                ours, theirs = {path: files[path]}, {path: whole[path]}
                require_alike("in the part", ours, theirs, ignored=ignored)
        for path, entry in files.items() if os.getuid() == 0 else []:
            versions = [*before.values(), *whole.values()]
            matches = (not any(differences({0: entry}, {0: other}, ignored)) for other in versions)
            require(any(matches), f"{path} is neither as it was nor as the work has it: {entry}")

    def commit_the_work(self):
        self.txn("commit", "work")
        work, parts, self.work, self.parts = self.work, self.parts, None, []
        self.take(work, parts + self.new_numbers())

    def abort_the_work(self):
        self.txn("abort", "work")
        self.work = None
        self.check_volume()

    def restart(self):
        self.txn("stop")

    def undo(self):
        """Takes back any commit, or undo, over which nothing lies that has not been taken back."""
        taken = scopes_of(self.work or [])
        commit = self.one(*(
            commit for commit in self.commits
            if within(self.committed, commit.scopes) == commit.after
            and not overlap(commit.scopes, taken)
        ))
        self.commits.remove(commit)
        numbers = []
        for number in reversed(commit.numbers):
            said = self.txn("undo", str(number)).stderr
            require(len(said.splitlines()) == 1, "the undo was not exact")
            numbers += self.new_numbers()
        gone = [batch for batch in commit.after if batch not in commit.before]
        back = [batch for batch in commit.before if batch not in commit.after]
        kept = [batch for batch in self.committed if batch not in gone]
        self.advance(commit.scopes, kept + back, numbers)
        times = {path: self.times[path] for path in commit.times}
        require_alike("after the undo", times, commit.times, ignored=())

    def possible_steps(self):
        """With their weights."""
        beside = {
            self.run_bare: 1, self.run_and_commit: 6, self.run_and_abort: 1,
            self.run_on_a_mount: 2, self.undo: 8, self.restart: 1,
        }
        if self.work is None:
            return beside | {self.begin: 5}
        inside = {self.add_to_work: 5, self.commit_some_paths: 4, self.commit_the_work: 3}
        if self.parts:
            return inside | {self.restart: 1}
        beside = {step: weight / 2 for step, weight in beside.items()}
        return beside | inside | {self.commit_a_scope: 6, self.abort_the_work: 1}

    def run(self):
        self.take([self.batch([], WHOLE, depth=MAX_DEPTH, count=80)], [])
        steps = 0
        while steps < STEPS:
            possible = self.possible_steps()
            [step] = self.chance.choices(list(possible), list(possible.values()))
            try:
                step()
            except NoChoice:
                continue
            self.tally[step.__name__.replace("_", " ")] += 1
            steps += 1
        if self.work is not None:
            self.commit_the_work()
        self.model(self.committed)
        open_up(".")
        open_up(self.volume)
        require_alike("at the end", tree_of(self.volume), tree())
        print(json.dumps(self.tally))


if __name__ == "__main__":
    os.environ["PYTHONPATH"] = os.path.dirname(os.path.abspath(__file__))
    History(sys.argv[1], sys.argv[2]).run()
