"""fleet.py DIRECTORY BANK SCENARIO SEED: money moves in a cluster, while things go wrong.

Accounts 0 to 3 are in the bank example, whose two branches have standbys. Accounts 11 to 14 are
files on the nodes n1 to n4, and 20 to 22 are files in a volume that n1, n3 and n4 replicate.

It prints what each acknowledged transaction has read or written, and last an audit of all.
"""

import json
import random
import shlex
import signal
import sys
import threading
import time
from collections import Counter
from pathlib import Path

from network import Machine, Switch, send_signal

root, bank, scenario, seed = Path(sys.argv[1]), *sys.argv[2:]
BRANCHES = {"a": ("0", "1", {1: "primary", 2: "standby"}),
            "b": ("2", "3", {3: "primary", 4: "standby"})}
REPLICAS, REPLICATED = [1, 3, 4], [20, 21, 22]
STEPS = {"tm-sealed": False, "cm-voted": False, "tm-voted": False, "cm-proposing": False,
         "cm-decided": True, "tm-decided": True, "cm-committed": True, "tm-finished": True}
RUN = ["txn", "run", "--protocol", "nonblocking", "--lock-wait", "300ms"]


class Node(Machine):
    def __init__(self, index):
        self.name = f"n{index}"
        super().__init__(index, root / self.name)
        self.replica, self.window, self.pauses = [
            root / self.name / name for name in ["replica", "window", "pauses"]]
        for directory in self.replica, self.window, self.pauses, self.home:
            directory.mkdir(mode=0o700)
        self.environment = {"TXN_TEST_PAUSES": str(self.pauses)}
        (self.volume / str(10 + index)).write_text("0 100\n")
        for account in REPLICATED:
            (self.replica / str(account)).write_text("0 100\n")
        (self.home / "node.toml").write_text("".join(
            f'[[server]]\nname = "bank.{name}"\nrole = "{roles[index]}"\n'
            f"command = {json.dumps([bank, 'serve', name, first, last])}\n"
            for name, (first, last, roles) in BRANCHES.items() if index in roles))

    def join(self, sponsor):
        self.run("txn", "listen", f"{self.address}:7420", "--allow-exec", "--etcd", URLS,
                 "--name", self.name, check=True)
        if sponsor is not self:
            ticket = self.run("txn", "peer", "invite", check=True).stdout
            sponsor.run("txn", "peer", "add", self.name, ticket, check=True)

    def logged(self, words):
        return (self.home / "node.log").read_text().count(words)

    def pay(self, amount):
        """A command that changes the file here, from any node."""
        return shlex.join([*RUN, "--on", self.name, "-C", str(self.volume), "--", "sh", "-ec",
                           pay(10 + self.index, amount)])

    def replicated(self, script, *options):
        places = ",".join(f"n{index}:{nodes[index].replica}" for index in REPLICAS)
        return [*RUN, *options, "-v", f"{places}={self.window}", "--", "sh", "-ec",
                f"cd {self.window}; {script}"]


class Member(Machine):
    def __init__(self, index):
        super().__init__(index, root / f"e{index}")
        self.url, self.peer = f"http://{self.address}:2379", f"http://{self.address}:2380"

    def launch(self):
        everyone = ",".join(f"e{it.index}={it.peer}" for it in members)
        with open(self.volume / "log", "a") as log:
            self.process = self.start(
                "etcd", "--name", f"e{self.index}", "--initial-cluster", everyone,
                "--listen-client-urls", self.url, "--advertise-client-urls", self.url,
                "--listen-peer-urls", self.peer, "--initial-advertise-peer-urls", self.peer,
                output=log)

    def leads(self):
        words = ["--command-timeout=1s", "--endpoints", self.url, "endpoint", "status"]
        status = self.run("etcdctl", *words).stdout.split(", ")
        return len(status) > 4 and status[4] == "true"


def pay(account, amount):
    return (f"read v n <{account}; v=$((v + 1)) n=$((n + {amount})); echo $v $n >{account}; "
            f"printf '%s ' {account}:$v:$n")


def show(accounts):
    return "; ".join(f"read v n <{it}; printf '%s ' {it}:$v:$n" for it in accounts)


def wait_until(what, condition):
    """Gives the seconds that it took."""
    start = time.monotonic()
    while not condition():
        assert time.monotonic() < start + 80, f"gave up waiting until {what}"
        time.sleep(0.05)
    return time.monotonic() - start


def note(text):
    print(text, file=sys.stderr, flush=True)


def await_standbys():
    def are_paired():
        words = ["--endpoints", URLS, "get", "--prefix", "/txn/guardians/", "--print-value-only"]
        values = members[0].run("etcdctl", *words).stdout.split()
        return sum("standby" in it and "null" not in it for it in values) == len(BRANCHES)
    wait_until("each branch has a standby", are_paired)


def audit():
    """All accounts, once nothing else runs."""
    words = nodes[2].run(bank, "audit", "4", check=True).stdout.split()
    words += nodes[2].run(*nodes[2].replicated(show(REPLICATED)), check=True).stdout.split()
    for node in nodes[1:]:
        words += node.run("sh", "-c", show([10 + node.index]), check=True).stdout.split()
    return words


def kill(machine):
    while pids := machine.pids():
        send_signal(pids, signal.SIGSTOP)
        send_signal(pids, signal.SIGKILL)


def lose_coordinators(silent_steps):
    """Each transaction changes both branches, two files and the replicated volume."""
    victim = nodes[0]
    script = "; ".join([pay(20, -1), pay(21, 1), f"{bank} transfer 0 2 1",
                        nodes[1].pay(-1), nodes[4].pay(1)])
    before = audit()
    for step, commits in STEPS.items():
        # Asking the replicas takes transactions of its own, which are over by these points.
        early = "replicas-storing" if step in ["tm-sealed", "cm-voted"] else "cm-voted"
        (victim.pauses / early).touch()
        job = victim.start(*victim.replicated(script))
        wait_until(early, (victim.pauses / f"{early}.reached").exists)
        (victim.pauses / step).touch()
        (victim.pauses / f"{early}.reached").unlink()
        wait_until(step, (victim.pauses / f"{step}.reached").exists)
        if step in silent_steps:
            island.add(0)
        kill(victim)
        seconds = wait_until("all have settled", lambda: all(
            node.ask("list") == [] for node in nodes[1:]))
        note(f"{step}{', silently' if island else ''}: settled in {seconds:.1f} s")
        island.clear()
        written, after = job.communicate()[0].split(), audit()
        assert len(written) == 6 and set(after) - set(before) == set(written if commits else []), (
            step, before, written, after)
        history.extend([("write", written)] if commits else [])
        before = after
        nodes[1].run("txn", "peer", "remove", victim.name, check=True)
        for file in victim.pauses.iterdir():
            file.unlink()
        victim.name, victim.home = f"after-{step}", victim.home.with_name(f"state-{step}")
        victim.join(nodes[1])


def tell(kind):
    chance = random.Random(f"{seed} {kind}")
    while not is_over.is_set():
        caller, amount, reads = chance.choice(nodes), chance.randint(1, 3), chance.random() < 0.25
        if kind == "bank":
            accounts = map(str, chance.sample(range(4), 2))
            words = [bank, "audit", "4"] if reads else [bank, "transfer", *accounts, str(amount)]
        elif kind == "files":
            reads, (source, target) = False, chance.sample(nodes[1:], 2)
            script = f"{source.pay(-amount)}; {target.pay(amount)}"
            words = [*RUN, "-v", str(caller.window), "--", "sh", "-ec", script]
        else:
            source, target = chance.sample(REPLICATED, 2)
            script = show(REPLICATED) if reads else f"{pay(source, -amount)}; {pay(target, amount)}"
            words = caller.replicated(script, "--isolation", "serializable" if reads else "default")
        done = caller.run(*words)
        exits[kind, done.returncode] += 1
        if done.returncode == 0:
            updates[kind] += not reads
            history.append(("read" if reads else "write", done.stdout.split()))
        elif done.returncode != 75:
            note(f"on {caller.name}, with {island} cut off: {done.stderr.strip()}")
        time.sleep(0.05)


def await_commits():
    before = updates.copy()
    wait_until("all kinds commit", lambda: all(updates[it] > before[it] + 1 for it in KINDS))


def leader():
    found = []
    wait_until("etcd has a leader", lambda: found.extend(filter(Member.leads, members)) or found)
    return found[0]


def lose_leader():
    member = leader()
    member.process.kill()
    member.process.wait()
    leader()
    await_commits()
    member.launch()


def await_takeover(branch, cause):
    """Has `cause` befall the primary, and returns that once its standby has taken over."""
    await_standbys()
    pair = [nodes[index] for index in BRANCHES[branch][2]]
    counts = [node.logged("takes over") for node in pair]
    primary, standby = pair if counts[0] >= counts[1] else pair[::-1]
    before = standby.logged("takes over")
    cause(primary)
    seconds = wait_until("it takes over", lambda: standby.logged("takes over") > before)
    note(f"{cause.__name__}: taken over in {seconds:.1f} s")
    return primary


def part_network():
    member = leader()

    def cut_off_with_the_leader(primary):
        island.update([primary.index, member.index])
    await_takeover("b", cut_off_with_the_leader)
    time.sleep(2)
    island.clear()


def pause_primary():
    def pause(primary):
        send_signal(primary.pids(), signal.SIGSTOP)
    primary = await_takeover("a", pause)
    time.sleep(2)
    send_signal(primary.pids(), signal.SIGCONT)


def make_troubles():
    tellers = [threading.Thread(target=tell, args=[kind], daemon=True) for kind in KINDS]
    troubles = [lose_leader, part_network, pause_primary]
    random.Random(seed).shuffle(troubles)
    for teller in tellers:
        teller.start()
    await_commits()
    for trouble in troubles:
        trouble()
        await_commits()
    is_over.set()
    for teller in tellers:
        teller.join()
    assert not failures, failures
    note(f"exit codes: {dict(exits)}")


KINDS = ["bank", "files", "replicas"]
nodes, members = [Node(index) for index in range(5)], [Member(index) for index in range(5, 8)]
URLS = ",".join(member.url for member in members)
island = Switch(nodes + members, seed, 0.0005, 0).island
history: list[tuple[str, list[str]]] = []
exits: Counter[tuple[str, int]] = Counter()
updates: Counter[str] = Counter()
failures: list[threading.ExceptHookArgs] = []
threading.excepthook, is_over = failures.append, threading.Event()
try:
    for member in members:
        member.launch()
    leader()
    for node in nodes:
        node.join(nodes[0])
    await_standbys()
    if scenario == "troubles":
        make_troubles()
    else:
        lose_coordinators(STEPS if scenario.startswith("silent") else ["cm-decided"])
    wait_until("nothing is open", lambda: all(node.ask("list") == [] for node in nodes))
    await_standbys()
    history.append(("read", audit()))
    wait_until("the replicas are alike", lambda: len({
        nodes[index].run("sh", "-c", f"cat {nodes[index].replica}/*").stdout
        for index in REPLICAS}) == 1)
    assert not any(node.logged("panicked") for node in nodes)
    for kind, words in history:
        print(kind, *words)
except BaseException:
    for node in nodes:
        note(f"{node.name}: {node.ask('list')}\n{(node.home / 'node.log').read_text()[-4000:]}")
    raise
finally:
    is_over.set()
    for machine in nodes + members:
        kill(machine)
