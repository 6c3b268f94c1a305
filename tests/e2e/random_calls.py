"""Runs random calls on a few names, and prints each result. Takes a seed and a count."""

import ctypes
import errno
import hashlib
import os
import random
import stat
import sys

libc = ctypes.CDLL(None, use_errno=True)
chance = random.Random(sys.argv[1])
opened: list[int] = []


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), "")


def walk(directory="."):
    try:
        names = sorted(os.listdir(directory))
    except OSError:
        return
    for name in names:
        path = f"{directory}/{name}"
        yield path
        if os.path.isdir(path) and not os.path.islink(path):
            yield from walk(path)


def old():
    return chance.choice(list(walk()) or ["none"])


def new():
    directories = ["."] + [path for path in walk() if os.path.isdir(path)]
    return f"{chance.choice(directories)}/{chance.choice('abcd')}"


def offset():
    """Files this large are not copied at their first write."""
    return chance.choice([0, 3, 4096, 5000, 1 << 20, 3 << 19]) + chance.randrange(3)


def file():
    if not opened or chance.random() < 0.5:
        flags = chance.choice([0, 0, 0, os.O_CREAT, os.O_TRUNC, os.O_APPEND])
        path = new() if flags == os.O_CREAT else old()
        opened.append(os.open(path, os.O_RDWR | os.O_NOFOLLOW | flags, 0o666))
    if len(opened) > 3:
        os.close(opened.pop(0))
    return chance.choice(opened)


def describe(status):
    sizes = [] if stat.S_ISDIR(status.st_mode) else [status.st_size]
    return [oct(status.st_mode), status.st_nlink, *sizes]


def rename_with(flags):
    checked(libc.renameat2(-100, old().encode(), -100, new().encode(), flags))


def punch():
    checked(libc.fallocate(file(), 3, ctypes.c_int64(offset()), ctypes.c_int64(1 + offset())))


def change_mode():
    path = old()
    modes = [0o755, 0o700, 0o555, 0o2775] if os.path.isdir(path) else [0o644, 0o444, 0o4755, 0o600]
    if not os.path.islink(path):
        os.chmod(path, chance.choice(modes))


def set_times():
    time = chance.randrange(10**18)
    os.utime(old(), ns=(time, time), follow_symlinks=False)


CALLS = {
    "mkdir": (6, lambda: os.mkdir(new())),
    "create": (6, lambda: os.close(os.open(new(), os.O_CREAT | os.O_EXCL, 0o666))),
    "symlink": (1, lambda: os.symlink("nowhere", new())),
    "link": (3, lambda: os.link(old(), new(), follow_symlinks=False)),
    "unlink": (4, lambda: os.unlink(old())),
    "rmdir": (4, lambda: os.rmdir(old())),
    "rename": (9, lambda: os.rename(old(), new())),
    "keep": (1, lambda: rename_with(1)),
    "exchange": (4, lambda: rename_with(2)),
    "write": (9, lambda: os.pwrite(file(), chance.randbytes(chance.choice([1, 9000])), offset())),
    "truncate": (2, lambda: os.ftruncate(file(), offset())),
    "punch": (2, punch),
    "read": (4, lambda: hashlib.sha1(os.pread(file(), 1 << 22, 0)).hexdigest()),
    "stat": (4, lambda: describe(os.lstat(old()))),
    "fstat": (1, lambda: describe(os.fstat(file()))),
    "chmod": (3, change_mode),
    "utime": (3, set_times),
    "setxattr": (2, lambda: os.setxattr(old(), "user." + chance.choice("xy"), chance.randbytes(4))),
    "removexattr": (1, lambda: os.removexattr(old(), "user.x")),
    "listxattr": (1, lambda: sorted(os.listxattr(old()))),
}

weights = [weight for weight, _ in CALLS.values()]
for name in chance.choices(list(CALLS), weights, k=int(sys.argv[2])):
    try:
        print(name, CALLS[name][1]())
    except OSError as error:
        print(name, errno.errorcode[error.errno])
print(*walk())
