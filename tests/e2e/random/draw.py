"""Draws calls that suit what is in the working directory. Names are few, so that calls collide.

As a program it takes a seed and a count, makes that many tame calls, and prints each result.
"""

import os
import random
import stat
import struct
import sys

from calls import BLOCK, Process, attempt, walk

SLOTS = 4
OTHER_USERS = [4001, 4002]
# Space is reserved only in these blocks: whether that counts as a hole depends on the page cache.
RESERVED_BLOCKS = range(16, 24)
FILE_MODES = [0o644, 0o644, 0o666, 0o600, 0o444, 0o4755, 0o6777, 0o2666, 0o200, 0]
DIRECTORY_MODES = [0o755, 0o777, 0o777, 0o700, 0o555, 0o2777, 0o1777, 0o300, 0o600, 0]
# How often each kind of call is drawn. The tame ones leave what git and any user can read.
TAME = {
    "mkdir": 6, "create": 8, "open": 8, "close": 1, "symlink": 1, "link": 4, "unlink": 4,
    "rmdir": 3, "rename": 14, "write": 10, "truncate": 3, "punch": 2, "read": 4, "stat": 5,
    "list": 1, "chmod": 3, "utime": 3, "setxattr": 3, "removexattr": 1, "getxattr": 1,
    "listxattr": 1,
}
ALL = TAME | {
    "tmpfile": 1, "mkdirat": 1, "mknod": 1, "store": 2, "copy": 1, "reserve": 1, "fsync": 1,
    "readlink": 1, "chown": 2, "acl": 1,
}


class NoChoice(Exception):
    """There is nothing to do it to, so something else must be drawn."""


def one_of(chance, choices):
    if not choices:
        raise NoChoice
    return chance.choice(choices)


class Draw:
    """Calls for `process` that reach nothing outside the directory `scope`."""

    def __init__(self, chance, process, scope=".", kinds=ALL):
        self.chance, self.process, self.scope, self.kinds = chance, process, scope, kinds
        self.is_tame = kinds is TAME
        self.is_root = os.geteuid() == 0 and not self.is_tame
        self.found = {}

    def call(self):
        self.found = dict(walk(self.scope))
        while True:
            [kind] = self.chance.choices(list(self.kinds), list(self.kinds.values()))
            try:
                call = getattr(self, kind)()
            except NoChoice:
                continue
            is_other = self.is_root and self.chance.random() < 0.15
            return (self.chance.choice(OTHER_USERS) if is_other else 0, *call)

    def one(self, *choices):
        return one_of(self.chance, choices)

    def old(self, is_kind=None):
        """Mostly something of that kind, and now and then anything or nothing."""
        if self.chance.random() < 0.04:
            return self.new()
        is_any = is_kind is None or self.chance.random() < 0.1
        return self.one(*(path for path, at in self.found.items() if is_any or is_kind(at.st_mode)))

    def new(self):
        directories = [path for path, at in self.found.items() if stat.S_ISDIR(at.st_mode)]
        if self.chance.random() < 0.04 and not self.is_tame:
            return f"{self.one(self.scope, *self.found)}/{self.one('a', 'a/', 'é' * 128)}"
        return f"{self.one(self.scope, self.scope, *directories)}/{self.one(*'abcde')}"

    def slot(self, is_kind=stat.S_ISREG):
        slots = sorted(self.process.slots.items())
        is_any = self.chance.random() < 0.05
        return self.one(*(slot for slot, fd in slots if is_any or is_kind(os.fstat(fd).st_mode)))

    def file(self):
        """Anything that has attributes."""
        kind = self.chance.random()
        if kind < 0.05 and not self.is_tame:
            return self.scope
        return self.slot(bool) if kind < 0.3 else self.old()

    def offset(self):
        """A file of over 1 MiB is not copied at its first write."""
        return self.one(0, 0, 3, 4095, 5000, 12000, 1 << 20, 3 << 19) + self.chance.randrange(3)

    def length(self):
        return self.one(1, 100, BLOCK, 9000)

    def mode(self, modes):
        return self.one(*modes) | (modes[0] & 0o500 if self.is_tame else 0)

    def mkdir(self):
        return "mkdir", self.new(), self.one(0o777, 0o777, 0o777, self.mode(DIRECTORY_MODES))

    def mkdirat(self):
        return "mkdirat", self.slot(stat.S_ISDIR), self.one(*"abcde")

    def opening(self, path, flags):
        # A device would be opened for real, and not at all through `txn mount`.
        status = attempt(os.stat, path)
        if not isinstance(status, str) and stat.S_ISCHR(status.st_mode):
            raise NoChoice
        mode = self.one(0o666, 0o666, self.mode(FILE_MODES))
        return "open", self.chance.randrange(SLOTS), path, flags, mode

    def create(self):
        return self.opening(self.new(), "RDWR CREAT" + self.one("", "", " EXCL", " TRUNC"))

    def open(self):
        if self.chance.random() < 0.1:
            return self.opening(self.old(stat.S_ISDIR), "RDONLY DIRECTORY")
        flags = self.one(*["RDWR"] * 4, "RDONLY", "WRONLY", "RDWR TRUNC", "RDWR APPEND")
        return self.opening(self.old(stat.S_ISREG), flags + self.one("", " NOFOLLOW"))

    def tmpfile(self):
        return self.opening(self.one(self.scope, self.old(stat.S_ISDIR)), "RDWR TMPFILE")

    def close(self):
        return "close", self.slot(bool)

    def mknod(self):
        kind = self.one(stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFREG, stat.S_IFCHR)
        return "mknod", self.new(), kind | self.mode(FILE_MODES)

    def symlink(self):
        return "symlink", "nowhere" if self.is_tame else self.one("a", "b", "c/d"), self.new()

    def link(self):
        old = self.slot() if self.chance.random() < 0.25 else self.old(stat.S_ISREG)
        return "link", old, self.new()

    def unlink(self):
        return "unlink", self.old(lambda mode: not stat.S_ISDIR(mode))

    def rmdir(self):
        return "rmdir", self.old(stat.S_ISDIR)

    def rename(self):
        how = self.one("replace", "replace", "replace", "noreplace", "exchange", "exchange")
        is_taken = self.chance.random() < (0.9 if how == "exchange" else 0.2)
        return "rename", self.old(), self.old() if is_taken else self.new(), how

    def write(self):
        return "write", self.slot(), self.offset(), self.length(), self.chance.randrange(251)

    def store(self):
        return "store", *self.write()[1:]

    def copy(self):
        return "copy", self.slot(), self.slot(), self.length(), self.offset(), self.offset()

    def truncate(self):
        file = self.slot() if self.chance.random() < 0.5 else self.old(stat.S_ISREG)
        size = self.offset()
        # File systems differ on whether that moves the mtime.
        if file not in self.process.slots and attempt(os.path.getsize, file) == size:
            raise NoChoice
        return "truncate", file, size

    def punch(self):
        return "fallocate", self.slot(), "punch", self.offset(), 1 + self.offset()

    def reserve(self):
        offset = RESERVED_BLOCKS.start * BLOCK + self.one(0, 100, BLOCK)
        how = self.one("extend", "reserve", "zero")
        return "fallocate", self.slot(), how, offset, self.length()

    def fsync(self):
        return "fsync", self.slot(bool)

    def read(self):
        return "read", self.slot(), self.one(0, self.offset()), self.one(self.length(), 1 << 21)

    def stat(self):
        return "stat", self.file()

    def readlink(self):
        return "readlink", self.old(stat.S_ISLNK)

    def list(self):
        is_open = self.chance.random() < 0.3
        return "list", self.slot(stat.S_ISDIR) if is_open else self.old(stat.S_ISDIR)

    def chmod(self):
        file = self.file()
        is_directory = os.path.isdir(self.process.find(file))
        mode = self.mode(DIRECTORY_MODES if is_directory else FILE_MODES)
        # Commands must be able to start there.
        return "chmod", file, mode | (0o500 if file == self.scope else 0)

    def chown(self):
        uids, gids = [-1, os.getuid()], [-1, os.getgid()]
        others = OTHER_USERS if self.is_root else []
        return "chown", self.file(), self.one(*uids, *others), self.one(*gids, *others)

    def utime(self):
        times = tuple(self.chance.randrange(10**18) for _ in range(2))
        return "utime", self.file(), self.one(times, times, times, None)

    def xattr_name(self):
        names = ["user.x", "user.x", "user.y"]
        return self.one(*names, *["trusted.t"] * self.is_root)

    def setxattr(self):
        value = self.chance.randbytes(self.one(0, 4, 40))
        flags = self.one(0, 0, 0, os.XATTR_CREATE, os.XATTR_REPLACE)
        return "setxattr", self.file(), self.xattr_name(), value, flags

    def removexattr(self):
        return "removexattr", self.file(), self.xattr_name()

    def getxattr(self):
        return "getxattr", self.file(), self.xattr_name()

    def listxattr(self):
        return "listxattr", self.file()

    def acl(self):
        name = "system.posix_acl_" + self.one("access", "default")
        if self.chance.random() < 0.2:
            return "removexattr", self.file(), name
        user = self.one(*OTHER_USERS) if self.is_root else os.getuid()
        owner, named, group, mask, other = 1, 2, 4, 16, 32
        tags = self.one([owner, named, group, mask, other], [owner, group, other])
        value = struct.pack("<I", 2)
        for tag in tags:
            rights = self.one(5, 7, 7) if tag == owner else self.one(0, 5, 6, 7)
            value += struct.pack("<HHi", tag, rights, user if tag == named else -1)
        return "setxattr", self.file(), name, value, 0


def main():
    process = Process()
    draw = Draw(random.Random(sys.argv[1]), process, kinds=TAME)
    for _ in range(int(sys.argv[2])):
        call = draw.call()
        print(*call[1:], process.perform(call))


if __name__ == "__main__":
    main()
