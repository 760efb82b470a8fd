"""Run by dev_binds.rs as the root of a dev sandbox, which has a writable bind at /out."""

import ctypes
import errno
import os
import shutil
import stat
import struct
import subprocess
import tempfile
import threading
import unittest
from collections.abc import Callable

libc = ctypes.CDLL(None, use_errno=True)
CREATE = os.O_CREAT | os.O_WRONLY
CAPABILITY = "security.capability"
TRUE_CAPABILITY = "user.pinfold.capability"
NET_BIND_SERVICE = 1 << 10
NET_RAW = 1 << 13
Attempt = Callable[[], object]


def checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), "failed")
    return result


def openat2(path: str, flags: int = os.O_RDONLY, mode: int = 0) -> int:
    how = struct.pack("3Q", flags, mode, 0)
    return checked(libc.syscall(437, ctypes.c_long(-100), path.encode(), how, ctypes.c_long(24)))


def capability(permitted: int, is_effective: bool = True) -> bytes:
    return struct.pack("<5I", 0x02000000 | is_effective, permitted, 0, 0, 0)


def touch(path: str, mode: int = 0o644) -> str:
    os.close(os.open(path, CREATE, mode))
    return path


def outcome(attempt: Attempt) -> str:
    """The name of the attempt's errno, or "done"."""
    try:
        attempt()
    except OSError as error:
        return errno.errorcode[error.errno or 0]
    return "done"


def in_child(prepare: Attempt, attempt: Attempt) -> str:
    reader, writer = os.pipe()
    if (child := os.fork()) == 0:
        try:
            prepare()
            os.write(writer, outcome(attempt).encode())
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    os.close(writer)
    return os.read(reader, 99).decode()


def as_user(attempt: Attempt, groups: tuple[int, ...] = ()) -> str:
    return in_child(lambda: (os.setgroups(groups), os.setgid(500), os.setuid(500)), attempt)


def link_nameless(name: str) -> None:
    file = os.open(".", os.O_TMPFILE | os.O_WRONLY, 0o4755)
    os.link(f"/proc/self/fd/{file}", name, dst_dir_fd=os.open(".", 0), follow_symlinks=True)


# Each makes a setuid file with the name that it is given, in the working folder.
WAYS_TO_SET_ID: dict[str, Callable[[str], object]] = {
    "chmod": lambda name: os.chmod(touch(name), 0o4755),
    "fchmod": lambda name: os.fchmod(os.open(touch(name), 0), 0o4755),
    "fchmodat": lambda name: os.chmod(touch(name), 0o4755, dir_fd=os.open(".", 0)),
    "proc": lambda name: os.chmod(f"/proc/self/fd/{os.open(touch(name), os.O_PATH)}", 0o4755),
    "open": lambda name: touch(name, 0o4777),
    "creat": lambda name: checked(libc.creat(name.encode(), 0o4755)),
    "openat2": lambda name: openat2(name, CREATE | os.O_EXCL, 0o4755),
    "mknod": lambda name: os.mknod(name, stat.S_IFREG | 0o4755),
    "tmpfile": link_nameless,
}


class Case(unittest.TestCase):
    """Starts in a new folder on scratch, and has another in the bind."""

    def setUp(self) -> None:
        self.bound = tempfile.mkdtemp(dir="/out")
        self.scratch = tempfile.mkdtemp(dir="/")
        os.chmod(self.scratch, 0o755)
        os.chdir(self.scratch)


class Scratch(Case):
    def test_every_way_to_set_id_works(self) -> None:
        for name, way in WAYS_TO_SET_ID.items():
            way(name)
            self.assertEqual(oct(os.stat(name).st_mode), "0o104755", name)

    def test_a_file_that_exists_is_opened_as_it_is(self) -> None:
        os.symlink(touch("file"), "link")
        for path in ["file", "link", touch(f"{self.bound}/file")]:
            self.assertEqual(oct(os.stat(touch(path, 0o4755)).st_mode), "0o100644")

    def test_a_users_call_has_only_that_users_rights(self) -> None:
        touch("roots", 0o600)
        self.assertEqual(as_user(lambda: os.chmod("roots", 0o4755)), "EPERM")
        self.assertEqual(as_user(lambda: touch("new", 0o4755)), "EACCES")
        self.assertEqual(as_user(lambda: openat2("roots")), "EACCES")
        os.chown(touch("own"), 500, 500)
        self.assertEqual(as_user(lambda: os.setxattr("own", CAPABILITY, capability(1))), "EPERM")

    def test_a_users_call_has_that_users_groups_and_makes_that_users_file(self) -> None:
        os.mkdir("team")
        os.chown("team", 0, 700)
        os.chmod("team", 0o770)
        self.assertEqual(as_user(lambda: touch("team/new", 0o4755), groups=(9, 700)), "done")
        made = os.stat("team/new")
        self.assertEqual((made.st_uid, made.st_gid, oct(made.st_mode)), (500, 500, "0o104755"))

    def test_a_path_starts_at_the_callers_root(self) -> None:
        touch("inside")
        changed = in_child(lambda: os.chroot("."), lambda: os.chmod("/../inside", 0o4755))
        self.assertEqual((changed, oct(os.stat("inside").st_mode)), ("done", "0o104755"))

    def test_the_init_is_out_of_reach_through_openat2(self) -> None:
        for name in ["environ", "mem", "fd/3", "root/bin"]:
            self.assertEqual(outcome(lambda: openat2(f"/proc/1/{name}")), "EACCES", name)


class Helpers(Case):
    def test_one_cannot_be_traced_and_its_death_fails_the_call(self) -> None:
        os.mkfifo("fifo")
        results: list[str] = []
        opener = threading.Thread(target=lambda: results.append(outcome(lambda: openat2("fifo"))))
        opener.start()
        helper = 0
        while not helper:
            for pid in filter(str.isdigit, os.listdir("/proc")):
                with open(f"/proc/{pid}/status") as file:
                    status = file.read()
                # A helper has taken on its caller's rights once it has root's effective set.
                if "CapEff:\t00000000a00404fb" in status and int(pid) != os.getpid():
                    helper = int(pid)
        ptrace_seize = 0x4206
        self.assertEqual(outcome(lambda: checked(libc.ptrace(ptrace_seize, helper, 0, 0))), "EPERM")
        for name in ["mem", "fd/0", "fd/1"]:
            self.assertEqual(outcome(lambda: os.open(f"/proc/{helper}/{name}", 0)), "EACCES")
        os.kill(helper, 9)
        opener.join()
        self.assertEqual(results, ["EIO"])


class Capabilities(Case):
    def test_a_program_that_asks_for_more_than_root_has_still_runs(self) -> None:
        shutil.copy("/usr/bin/true", "ping")
        subprocess.run(["/usr/sbin/setcap", "cap_net_raw+ep", "ping"], check=True)
        subprocess.run(["./ping"], check=True)
        self.assertEqual(os.getxattr("ping", CAPABILITY), capability(NET_RAW, is_effective=False))
        self.assertEqual(os.getxattr("ping", TRUE_CAPABILITY), capability(NET_RAW))

    def test_one_that_root_has_is_stored_as_it_is(self) -> None:
        os.setxattr(touch("server"), CAPABILITY, capability(NET_RAW))
        os.setxattr("server", CAPABILITY, capability(NET_BIND_SERVICE), follow_symlinks=False)
        self.assertEqual(os.getxattr("server", CAPABILITY), capability(NET_BIND_SERVICE))
        self.assertEqual(os.listxattr("server"), [CAPABILITY])

    def test_another_attribute_of_the_same_size_is_stored_anywhere(self) -> None:
        for path in [touch("file"), touch(f"{self.bound}/file")]:
            for value in [bytes(range(20)), bytes(range(24))]:
                os.setxattr(path, "user.sum", value)
                self.assertEqual(os.getxattr(path, "user.sum"), value)


class Bind(Case):
    def setUp(self) -> None:
        super().setUp()
        os.chdir(self.bound)

    def test_every_way_to_set_id_is_refused(self) -> None:
        for name, way in WAYS_TO_SET_ID.items():
            self.assertEqual(outcome(lambda: way(name)), "EPERM", name)
        self.assertEqual(outcome(lambda: os.chmod(touch("setgid"), 0o2755)), "EPERM")

    def test_a_folder_may_be_setgid(self) -> None:
        os.chmod(".", 0o2755)
        self.assertEqual(oct(os.stat(".").st_mode), "0o42755")

    def test_no_link_or_rename_brings_a_setuid_file_in(self) -> None:
        program = touch(f"{self.scratch}/program", 0o4755)
        self.assertEqual(outcome(lambda: os.link(program, "linked")), "EXDEV")
        self.assertEqual(outcome(lambda: os.rename(program, "moved")), "EXDEV")
        link = f"{self.scratch}/link"
        os.symlink(f"{self.bound}/file", link)
        self.assertEqual(outcome(lambda: touch(link, 0o4755)), "EPERM")
        touch("file")
        self.assertEqual(outcome(lambda: os.chmod(link, 0o4755)), "EPERM")

    def test_a_link_that_changes_during_the_call_gains_nothing(self) -> None:
        targets = [touch(f"{self.scratch}/file"), touch(f"{self.bound}/file")]
        os.chdir(self.scratch)
        done = threading.Event()

        def flip() -> None:
            while not done.is_set():
                targets.reverse()
                os.symlink(targets[0], "next")
                os.rename("next", "link")

        flipper = threading.Thread(target=flip)
        flipper.start()
        for _ in range(100):
            outcome(lambda: os.chmod("link", 0o4755))
        done.set()
        flipper.join()
        self.assertEqual(oct(os.stat(f"{self.bound}/file").st_mode), "0o100644")

    def test_a_capability_is_refused(self) -> None:
        version_3 = struct.pack("<6I", 0x03000001, 1, 0, 0, 0, 0)
        for file in [touch("file"), os.open("file", 0)]:
            for value in [capability(1), version_3]:
                self.assertEqual(outcome(lambda: os.setxattr(file, CAPABILITY, value)), "EPERM")
        self.assertEqual(os.listxattr("file"), [])

    def test_no_other_user_or_group_gets_a_file(self) -> None:
        os.chown(touch("file"), 0, 0)
        self.assertNotEqual(outcome(lambda: os.chown("file", 500, -1)), "done")
        self.assertNotEqual(outcome(lambda: os.chown("file", -1, 500)), "done")
        # An ACL for the owner, user 500, the group, the mask and the others.
        entries = [(1, 6, -1), (2, 6, 500), (4, 4, -1), (16, 6, -1), (32, 4, -1)]
        acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
        name = "system.posix_acl_access"
        self.assertNotEqual(outcome(lambda: os.setxattr("file", name, acl)), "done")
        # Whether this is refused or not, the host must find no other owner.
        os.chmod(".", 0o777)
        as_user(lambda: (touch("users"), os.mkdir("folder")))

    def test_not_even_the_device_that_marks_a_deleted_file_can_be_made(self) -> None:
        self.assertEqual(outcome(lambda: os.mknod("node", stat.S_IFCHR, 0)), "EPERM")
        touch("file")
        whiteout = 4
        renamed = outcome(lambda: checked(libc.renameat2(-100, b"file", -100, b"new", whiteout)))
        self.assertEqual(renamed, "EPERM")


unittest.main()
