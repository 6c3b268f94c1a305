"""Machines for tests. Each is a network namespace, whose only link leads to a switch in this
process. That delays and loses packets, and makes partitions.
"""

import ctypes
import fcntl
import heapq
import json
import os
import random
import select
import struct
import subprocess
import threading
import time
from pathlib import Path

TUNSETIFF, IFF_TUN_NO_PI, CLONE_NEWNET = 0x400454CA, 0x1001, 0x40000000
libc = ctypes.CDLL(None, use_errno=True)


class Machine:
    def __init__(self, index, directory):
        self.index, self.address = index, f"10.0.0.{index + 1}"
        self.volume, self.home = directory / "volume", directory / "state"
        self.volume.mkdir(parents=True)
        self.environment = {}
        maker = threading.Thread(target=self.make_namespace)
        maker.start()
        maker.join()
        self.run("ip", "address", "add", f"{self.address}/24", "dev", "wire", check=True)
        for link in "wire", "lo":
            self.run("ip", "link", "set", link, "up", check=True)

    def make_namespace(self):
        assert libc.unshare(CLONE_NEWNET) == 0
        self.namespace = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        self.wire = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(self.wire, TUNSETIFF, struct.pack("16sH22x", b"wire", IFF_TUN_NO_PI))

    def start(self, *words, output=subprocess.PIPE):
        enter = ["nsenter", f"--net=/proc/{os.getpid()}/fd/{self.namespace}"]
        environment = os.environ | self.environment | {"TXN_HOME": str(self.home)}
        return subprocess.Popen([*enter, *words], cwd=self.volume, env=environment, text=True,
                                stdin=subprocess.DEVNULL, stdout=output, stderr=output)

    def run(self, *words, check=False):
        job = self.start(*words)
        stdout, stderr = job.communicate(timeout=80)
        done = subprocess.CompletedProcess(words, job.returncode, stdout, stderr)
        assert not check or done.returncode == 0, done
        return done

    def ask(self, *words):
        return json.loads(self.run("txn", *words, "--json").stdout or "null")

    def pids(self):
        """Of the processes in its namespace."""
        own, found = os.readlink(f"/proc/self/fd/{self.namespace}"), []
        for process in Path("/proc").glob("[0-9]*"):
            try:
                if os.readlink(process / "ns/net") == own and int(process.name) != os.getpid():
                    found.append(int(process.name))
            except OSError:
                pass
        return found


def send_signal(pids, number):
    for pid in pids:
        try:
            os.kill(pid, number)
        except ProcessLookupError:
            pass


class Switch:
    """The machines whose indexes are in `island` reach only each other."""

    def __init__(self, machines, seed, delay_seconds, loss):
        self.machines, self.island = machines, set()
        terms = random.Random(seed), delay_seconds, loss
        threading.Thread(target=self.carry, args=terms, daemon=True).start()

    def carry(self, chance, delay_seconds, loss):
        queue, count = [], 0
        sources = {machine.wire: machine.index for machine in self.machines}
        while True:
            wait = max(0, queue[0][0] - time.monotonic()) if queue else None
            for wire in select.select(sources, [], [], wait)[0]:
                packet = os.read(wire, 65536)
                target, count = packet[19] - 1, count + 1
                is_parted = (target in self.island) != (sources[wire] in self.island)
                if packet[0] >> 4 == 4 and target in range(len(sources)) and not is_parted:
                    if chance.random() >= loss:
                        due = time.monotonic() + delay_seconds * (1 + chance.random())
                        heapq.heappush(queue, (due, count, target, packet))
            while queue and queue[0][0] <= time.monotonic():
                _, _, target, packet = heapq.heappop(queue)
                os.write(self.machines[target].wire, packet)
