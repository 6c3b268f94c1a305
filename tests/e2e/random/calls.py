"""System calls as plain data, and a process that makes them in its working directory."""

import ctypes
import errno
import marshal
import mmap
import os
import stat
import sys
import zlib

libc = ctypes.CDLL(None, use_errno=True)
AT_FDCWD, AT_SYMLINK_FOLLOW = -100, 0x400
BLOCK = 4096
# Earlier times were set on purpose.
RECENT_NS = 1_600_000_000 * 10**9


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), "")


def attempt(call, *arguments):
    """The result of a call, or the name of its error."""
    try:
        return call(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]


def walk(directory):
    """Each path below `directory` that can be reached, with its status."""
    try:
        paths = [f"{directory}/{name}" for name in sorted(os.listdir(directory))]
        found = [(path, os.lstat(path)) for path in paths]
    except (PermissionError, FileNotFoundError):
        return
    for path, status in found:
        yield path, status
        if stat.S_ISDIR(status.st_mode):
            yield from walk(path)


def describe(status):
    return {
        "mode": oct(status.st_mode),
        "owner": (status.st_uid, status.st_gid),
        "links": status.st_nlink,
        "size": None if stat.S_ISDIR(status.st_mode) else status.st_size,
        "device": status.st_rdev,
        "mtime": status.st_mtime_ns if status.st_mtime_ns < RECENT_NS else "recent",
    }


def blocks(path):
    """The checksum of each block of a file that is not in a hole. Zeros have none."""
    found, offset, fd = {}, 0, os.open(path, os.O_RDONLY)
    while (start := attempt(os.lseek, fd, offset, os.SEEK_DATA)) != "ENXIO":
        offset = os.lseek(fd, start, os.SEEK_HOLE)
        for number in range(start // BLOCK, -(-offset // BLOCK)):
            data = os.pread(fd, BLOCK, number * BLOCK).rstrip(b"\0")
            found[number] = zlib.crc32(data) if data else None
    os.close(fd)
    return found


def xattrs(path):
    names = os.listxattr(path, follow_symlinks=False)
    return {name: os.getxattr(path, name, follow_symlinks=False) for name in names}


def tree():
    """All that can be seen from the working directory, by path."""
    entries, first_names = {}, {}
    for path, status in [(".", os.stat(".")), *walk(".")]:
        entry = entries[path] = describe(status)
        entry["first name"] = first_names.setdefault(status.st_ino, path)
        entry["xattrs"] = attempt(xattrs, path)
        entry["inode"], entry["exact time"] = status.st_ino, status.st_mtime_ns
        if stat.S_ISREG(status.st_mode):
            entry["blocks"] = attempt(blocks, path)
        elif stat.S_ISLNK(status.st_mode):
            entry["target"] = os.readlink(path)
    return entries


def pattern(length, salt):
    """Bytes that are never zero, and do not repeat with the blocks."""
    return (bytes(range(1, 252)) * (length // 251 + 2))[salt:salt + length]


class Process:
    """A call is `(user, name, arguments...)`. With a user, root makes it under that id.

    A `file` is a path, or the number of a slot that holds a descriptor.
    """

    def __init__(self):
        self.slots = {}

    def perform(self, call):
        user, name, *arguments = call
        if user:
            os.setegid(user)
            os.seteuid(user)
        try:
            return attempt(getattr(self, name), *arguments)
        finally:
            if user:
                os.seteuid(0)
                os.setegid(0)

    def end(self):
        for slot in list(self.slots):
            self.close(slot)

    def find(self, file):
        return file if isinstance(file, str) else self.slots[file]

    def open(self, slot, path, flags, mode):
        flags = sum(getattr(os, f"O_{flag}") for flag in flags.split())
        self.close(slot)
        self.slots[slot] = os.open(path, flags | os.O_NONBLOCK, mode)

    def close(self, slot):
        if slot in self.slots:
            os.close(self.slots.pop(slot))

    def mkdir(self, path, mode):
        os.mkdir(path, mode)

    def mkdirat(self, slot, name):
        os.mkdir(name, dir_fd=self.slots[slot])

    def mknod(self, path, mode):
        os.mknod(path, mode, os.makedev(1, 3))

    def symlink(self, target, path):
        os.symlink(target, path)

    def link(self, file, path):
        old, flags = file, 0
        if file in self.slots:
            old, flags = f"/proc/self/fd/{self.slots[file]}", AT_SYMLINK_FOLLOW
        checked(libc.linkat(AT_FDCWD, old.encode(), AT_FDCWD, path.encode(), flags))

    def unlink(self, path):
        os.unlink(path)

    def rmdir(self, path):
        os.rmdir(path)

    def rename(self, old, new, how):
        flags = {"replace": 0, "noreplace": 1, "exchange": 2}[how]
        checked(libc.renameat2(AT_FDCWD, old.encode(), AT_FDCWD, new.encode(), flags))

    def write(self, slot, offset, length, salt):
        return os.pwrite(self.slots[slot], pattern(length, salt), offset)

    def store(self, slot, offset, length, salt):
        """Writes through a shared mapping, as far as the file goes."""
        status = os.fstat(self.slots[slot])
        length = min(length, status.st_size - offset)
        if stat.S_ISREG(status.st_mode) and length > 0:
            with mmap.mmap(self.slots[slot], offset + length) as mapping:
                mapping[offset:] = pattern(length, salt)

    def copy(self, source, target, length, source_offset, offset):
        source, target = self.slots[source], self.slots[target]
        return os.copy_file_range(source, target, length, source_offset, offset)

    def truncate(self, file, size):
        os.truncate(self.find(file), size)

    def fallocate(self, slot, how, offset, length):
        mode = {"extend": 0, "reserve": 1, "punch": 3, "zero": 16}[how]
        offset, length = ctypes.c_int64(offset), ctypes.c_int64(length)
        checked(libc.fallocate(self.slots[slot], mode, offset, length))

    def fsync(self, slot):
        os.fsync(self.slots[slot])

    def read(self, slot, offset, length):
        data = os.pread(self.slots[slot], length, offset)
        return len(data), zlib.crc32(data)

    def stat(self, file):
        return describe(os.fstat(self.slots[file]) if file in self.slots else os.lstat(file))

    def readlink(self, path):
        return os.readlink(path)

    def list(self, file):
        with os.scandir(self.find(file)) as entries:
            return sorted((entry.name, entry.is_dir(follow_symlinks=False)) for entry in entries)

    def chmod(self, file, mode):
        os.chmod(self.find(file), mode)

    def chown(self, file, uid, gid):
        os.chown(self.find(file), uid, gid, follow_symlinks=file in self.slots)

    def utime(self, file, times):
        """With no `times`, both become the present."""
        follows, file = file in self.slots, self.find(file)
        if not times:
            return os.utime(file, follow_symlinks=follows)
        os.utime(file, ns=times, follow_symlinks=follows)
        return os.stat(file, follow_symlinks=follows).st_atime_ns

    def age(self, directory):
        """Gives everything an old time, so that it shows whose time later calls move."""
        for path in [directory, *dict(walk(directory))]:
            os.utime(path, (10**9, 10**9), follow_symlinks=False)

    def setxattr(self, file, name, value, flags):
        os.setxattr(self.find(file), name, value, flags)

    def removexattr(self, file, name):
        os.removexattr(self.find(file), name)

    def getxattr(self, file, name):
        return os.getxattr(self.find(file), name)

    def listxattr(self, file):
        return sorted(os.listxattr(self.find(file)))


def serve():
    """Answers requests on stdin. A process that it spawns takes over until that exits."""
    process, answer = Process(), "ready"
    while True:
        try:
            sys.stdout.buffer.write(marshal.dumps(answer))
            sys.stdout.flush()
            request = marshal.load(sys.stdin.buffer)
        except (BrokenPipeError, EOFError):
            os._exit(1)
        match request:
            case "call", call:
                answer = process.perform(call)
            case "tree", None:
                answer = tree()
            case "spawn", words:
                child = os.posix_spawnp(words[0], words, os.environ)
                answer = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
            case "exit", status:
                os._exit(status)
