import ctypes, errno, fcntl, mmap, os, socket, stat, struct, sys  # noqa: E401, F401

sys.stdout = open(1, "w", buffering=1, closefd=False)
libc = ctypes.CDLL(None, use_errno=True)
AT_FDCWD = -100


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), "")
    return result


def attempt(call, *arguments):
    """Prints the result of a call, or the name of its error."""
    try:
        print(call(*arguments))
    except OSError as error:
        print(errno.errorcode[error.errno])


def in_child(call):
    if os.fork() == 0:
        attempt(call)
        os._exit(0)
    os.wait()


def read(path):
    with open(path, "rb") as file:
        return file.read()


def write(path, data):
    with open(path, "wb") as file:
        file.write(data)


def rename2(old, new, flags):
    checked(libc.renameat2(AT_FDCWD, old.encode(), AT_FDCWD, new.encode(), flags))


def fallocate(fd, mode, offset, length):
    checked(libc.fallocate(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))
