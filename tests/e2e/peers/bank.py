"""bank.py DIRECTORY SECONDS SEED: money moves between files on five nodes, while things go wrong.

Each node has a network namespace, whose only interface leads to a switch in this process. That
delays and loses packets, and makes partitions.
"""

import ctypes
import fcntl
import heapq
import json
import os
import random
import select
import signal
import struct
import subprocess
import sys
import threading
import time
from collections import Counter
from pathlib import Path

NODES, ACCOUNTS, OPENING = 5, 3, 1000
DELAY_SECONDS, LOSS = 0.002, 0.01
TUNSETIFF, IFF_TUN_NO_PI, CLONE_NEWNET = 0x400454CA, 0x1001, 0x40000000
root, seconds, seed = Path(sys.argv[1]), float(sys.argv[2]), sys.argv[3]
libc = ctypes.CDLL(None, use_errno=True)


class Node:
    def __init__(self, index):
        self.index, self.name = index, f"n{index}"
        self.volume, self.home = root / self.name / "volume", root / self.name / "state"
        self.volume.mkdir(parents=True)
        self.window = root / self.name / "window"
        self.window.mkdir()
        for account in range(ACCOUNTS):
            (self.volume / f"balance{account}").write_text(f"{OPENING}\n")
        maker = threading.Thread(target=self.make_namespace)
        maker.start()
        maker.join()
        self.run("ip", "address", "add", f"10.0.0.{index + 1}/24", "dev", "wire", check=True)
        self.run("ip", "link", "set", "wire", "up", check=True)

    def make_namespace(self):
        assert libc.unshare(CLONE_NEWNET) == 0
        self.namespace = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        self.wire = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(self.wire, TUNSETIFF, struct.pack("16sH22x", b"wire", IFF_TUN_NO_PI))

    def run(self, *words, check=False):
        enter = ["nsenter", f"--net=/proc/{os.getpid()}/fd/{self.namespace}"]
        done = subprocess.run(
            [*enter, *words], cwd=self.volume, env=os.environ | {"TXN_HOME": str(self.home)},
            stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=80)
        assert not check or done.returncode == 0, done
        return done

    def ask(self, *words):
        return json.loads(self.run("txn", *words, "--json").stdout or "null")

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


def switch():
    chance, queue, count = random.Random(seed), [], 0
    sources = {node.wire: node for node in nodes}
    while True:
        wait = max(0, queue[0][0] - time.monotonic()) if queue else None
        for wire in select.select(sources, [], [], wait)[0]:
            packet = os.read(wire, 65536)
            target, count = packet[19] - 1, count + 1
            is_parted = (target in island) != (sources[wire].index in island)
            if packet[0] >> 4 == 4 and target in range(NODES) and not is_parted:
                if chance.random() >= LOSS:
                    due = time.monotonic() + DELAY_SECONDS * (1 + chance.random())
                    heapq.heappush(queue, (due, count, target, packet))
        while queue and queue[0][0] <= time.monotonic():
            _, _, target, packet = heapq.heappop(queue)
            os.write(nodes[target].wire, packet)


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
            for pid in pids if kind == "node" else chance.sample(pids, min(1, len(pids))):
                try:
                    os.kill(pid, signal.SIGKILL)
                except ProcessLookupError:
                    pass
        node.run("txn", "start")


def strays():
    """The processes in the nodes' namespaces, other than their servers."""
    servers = {server["pid"] for node in nodes for server in node.ask("servers")}
    namespaces = {os.readlink(f"/proc/self/fd/{node.namespace}") for node in nodes}
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            if os.readlink(process / "ns/net") in namespaces and int(process.name) not in servers:
                found.append((process / "cmdline").read_text())
        except OSError:
            pass
    return found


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
island: set[int] = set()
exits: dict[str, int] = {}
troubles: Counter[str] = Counter()
failures: list[threading.ExceptHookArgs] = []
threading.excepthook = failures.append
threading.Thread(target=switch, daemon=True).start()
try:
    for node in nodes:
        rights = ["--allow-exec", "--export", str(node.volume)]
        node.run("txn", "listen", f"10.0.0.{node.index + 1}:7420", *rights, check=True)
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
