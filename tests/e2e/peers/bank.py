"""bank.py DIRECTORY SECONDS SEED: money moves between files on five nodes, while things go wrong.
"""

import random
import signal
import sys
import threading
import time
from collections import Counter
from pathlib import Path

from network import Machine, Switch, send_signal

NODES, ACCOUNTS, OPENING = 5, 3, 1000
DELAY_SECONDS, LOSS = 0.002, 0.01
root, seconds, seed = Path(sys.argv[1]), float(sys.argv[2]), sys.argv[3]


class Node(Machine):
    def __init__(self, index):
        self.name = f"n{index}"
        super().__init__(index, root / self.name)
        self.window = root / self.name / "window"
        self.window.mkdir()
        for account in range(ACCOUNTS):
            (self.volume / f"balance{account}").write_text(f"{OPENING}\n")

    def pay(self, account, amount, transfer):
        """A script that changes a balance here."""
        file = f"balance{account}"
        return (f"read n <{file}; echo $((n + {amount})) >{file}; "
                f"echo {transfer} >>ledger{account}")

    def on(self, caller, script, as_volume=False):
        """A command with which `caller` runs a script here, or at home on this node's files."""
        where = ["-C", str(self.volume)]
        if self is not caller and as_volume:
            where = ["-v", f"{self.name}:{self.volume}={self.window}"]
            script = f"cd {self.window}; {script}"
        elif self is not caller:
            where += ["--on", self.name]
        options = " ".join([*where, "--lock-wait", "300ms"])
        return f"txn run {options} -- sh -ec '" + script.replace("'", "'\\''") + "'"


def transfer_money(teller):
    chance, count = random.Random(f"{seed} {teller}"), 0
    while time.monotonic() < deadline:
        count += 1
        transfer, amount = f"{teller}-{count}", chance.randint(1, 9)
        caller, (source, target) = chance.choice(nodes), chance.sample(nodes, 2)
        out = source.pay(chance.randrange(ACCOUNTS), -amount, transfer)
        into = target.pay(chance.randrange(ACCOUNTS), amount, transfer)
        if target is not caller and chance.random() < 0.3:
            script = source.on(caller, f"{out}; {target.on(source, into)}")
        else:
            sides = [(source, out), (target, into)]
            script = "; ".join(node.on(caller, it, chance.random() < 0.5) for node, it in sides)
        exits[transfer] = caller.run("txn", "run", "--", "sh", "-ec", script).returncode


def make_trouble():
    chance = random.Random(f"{seed} trouble")
    while time.monotonic() < deadline:
        time.sleep(chance.uniform(0.3, 1.5))
        node, kind = chance.choice(nodes), chance.choice(["node", "server", "restart", "partition"])
        troubles[kind] += 1
        if kind == "partition":
            island.clear()
            island.update(chance.sample(range(NODES), chance.choice([0, 0, 1, 2])))
        elif kind == "restart":
            node.run("txn", "stop")
        else:
            pids = [server["pid"] for server in node.ask("servers") or []]
            victims = pids if kind == "node" else chance.sample(pids, min(1, len(pids)))
            send_signal(victims, signal.SIGKILL)
        node.run("txn", "start")


def strays():
    """The processes in the nodes' namespaces, other than their servers."""
    servers = {server["pid"] for node in nodes for server in node.ask("servers")}
    return [pid for node in nodes for pid in node.pids() if pid not in servers]


def audit():
    island.clear()
    patience = time.monotonic() + 60
    while left := [node.ask("list") for node in nodes if node.ask("list") != []] + strays():
        assert time.monotonic() < patience, f"these remain: {left}"
        time.sleep(0.2)
    files = [file for node in nodes for file in node.volume.iterdir()]
    total = sum(int(file.read_text()) for file in files if file.name.startswith("balance"))
    assert total == NODES * ACCOUNTS * OPENING, f"the total is {total}"
    ledgers = [file.read_text() for file in files if file.name.startswith("ledger")]
    entries = Counter("".join(ledgers).split())
    for transfer, code in exits.items():
        allowed = {0: [2], 76: [0, 2]}.get(code, [0])
        assert entries[transfer] in allowed, f"{transfer} exited {code}: {entries[transfer]} sides"
    for node in nodes:
        node.run("txn", "run", "--lock-wait", "0ms", "--", "sh", "-c", "touch *", check=True)
        assert "panicked" not in (node.home / "node.log").read_text()
    print(f"exit codes {dict(Counter(exits.values()))}, troubles {dict(troubles)}")
    assert 0 in exits.values() and troubles


nodes = [Node(index) for index in range(NODES)]
island = Switch(nodes, seed, DELAY_SECONDS, LOSS).island
exits: dict[str, int] = {}
troubles: Counter[str] = Counter()
failures: list[threading.ExceptHookArgs] = []
threading.excepthook = failures.append
try:
    for node in nodes:
        rights = ["--allow-exec", "--export", str(node.volume)]
        node.run("txn", "listen", f"{node.address}:7420", *rights, check=True)
    for node in nodes:
        for other in nodes:
            if other is not node:
                ticket = other.run("txn", "peer", "invite", check=True).stdout
                node.run("txn", "peer", "add", other.name, ticket, check=True)
    deadline = time.monotonic() + seconds
    threads = [threading.Thread(target=transfer_money, args=[teller]) for teller in range(4)]
    threads.append(threading.Thread(target=make_trouble))
    for thread in threads:
        thread.start()
    threads.pop().join()
    island.clear()
    for thread in threads:
        thread.join()
    assert not failures, failures
    audit()
finally:
    for node in nodes:
        node.run("txn", "stop")
