"""deny.py HOW COMMAND...: runs COMMAND with something forbidden, as a container would. Needs root.

HOW is `devices:CGROUP`, or the name of a seccomp filter.
"""

import ctypes
import errno
import os
import struct
import sys

import seccomp  # type: ignore[import]

CLONE_NEWNS, CLONE_NEWUSER = 0x20000, 0x10000000
MOUNTING = ["unshare", "setns", "mount", "umount2", "fsopen", "fsmount", "move_mount", "open_tree"]


def forbid_calls(name):
    rules = seccomp.SyscallFilter(seccomp.ALLOW)
    rules.set_attr(seccomp.Attr.CTL_NNP, 0)

    def unshare(flag, action):
        rules.add_rule(action, "unshare", seccomp.Arg(0, seccomp.MASKED_EQ, flag, flag))

    if name in ("docker", "kill"):
        for call in MOUNTING:
            rules.add_rule(seccomp.ERRNO(errno.EPERM) if name == "docker" else seccomp.KILL, call)
    elif name == "no-user-namespace":
        unshare(CLONE_NEWUSER, seccomp.ERRNO(errno.EACCES))
    elif name == "powerless-user-namespace":
        unshare(CLONE_NEWNS, seccomp.ERRNO(errno.EPERM))
    else:
        sys.exit(f"no filter is called {name}")
    rules.load()


def forbid_fuse_device(cgroup):
    """Attaches a device policy that allows every minor number but 229, and joins the group."""
    def bpf(command, *fields):
        libc = ctypes.CDLL(None, use_errno=True)
        number = seccomp.resolve_syscall(seccomp.Arch.NATIVE, "bpf")
        attributes = struct.pack(*fields)
        result = libc.syscall(number, command, attributes, len(attributes))
        assert result >= 0, os.strerror(ctypes.get_errno())
        return result

    # r1 = minor; r0 = 1; if r1 != 229 skip; r0 = 0; exit
    steps = [(0x61, 0x11, 8, 0), (0xB7, 0, 0, 1), (0x55, 1, 1, 229), (0xB7, 0, 0, 0)]
    steps.append((0x95, 0, 0, 0))
    code = ctypes.create_string_buffer(b"".join(struct.pack("BBhi", *step) for step in steps))
    licence = ctypes.create_string_buffer(b"MIT")
    load, attach, device_program, device_hook, allow_others = 5, 8, 15, 6, 2
    addresses = map(ctypes.addressof, [code, licence])
    program = bpf(load, "IIQQ", device_program, len(steps), *addresses)
    bpf(attach, "IIII", os.open(cgroup, os.O_RDONLY), program, device_hook, allow_others)
    with open(f"{cgroup}/cgroup.procs", "w") as members:
        members.write("0")


how, _, argument = sys.argv[1].partition(":")
if how == "devices":
    forbid_fuse_device(argument)
else:
    forbid_calls(how)
os.execvp(sys.argv[2], sys.argv[2:])
