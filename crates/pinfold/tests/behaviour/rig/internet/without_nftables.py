"""Runs a command as if the kernel had no nftables: a seccomp filter refuses netfilter's sockets."""

import ctypes
import errno
import os
import socket
import struct
import sys

SYS_SOCKET = {"x86_64": 41, "aarch64": 198}[os.uname().machine]
NETLINK_NETFILTER = 12
PR_SET_SECCOMP, SECCOMP_MODE_FILTER = 22, 2
LOAD, JUMP_IF_EQUAL, RETURN = 0x20, 0x15, 0x06
FAIL, ALLOW = 0x50000, 0x7FFF0000

instructions = [
    (LOAD, 0, 0, 0), (JUMP_IF_EQUAL, 0, 5, SYS_SOCKET),
    (LOAD, 0, 0, 16), (JUMP_IF_EQUAL, 0, 3, socket.AF_NETLINK),
    (LOAD, 0, 0, 32), (JUMP_IF_EQUAL, 0, 1, NETLINK_NETFILTER),
    (RETURN, 0, 0, FAIL | errno.EPROTONOSUPPORT),
    (RETURN, 0, 0, ALLOW),
]
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *each) for each in instructions))
program = struct.pack("HP", len(instructions), ctypes.addressof(code))
assert ctypes.CDLL(None).prctl(PR_SET_SECCOMP, ctypes.c_ulong(SECCOMP_MODE_FILTER), program) == 0
os.execvp(sys.argv[1], sys.argv[1:])
