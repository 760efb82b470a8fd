"""Calls openat2 from inside a job that has a writable bind at /out."""

import ctypes
import errno
import os
import struct
import tempfile
import threading
import unittest

libc = ctypes.CDLL(None, use_errno=True)
AT_FDCWD = -100
OPENAT2 = 437
SECCOMP = 317 if os.uname().machine == "x86_64" else 277
# The RESOLVE_ flags of linux/openat2.h.
NO_SYMLINKS = 4
BENEATH = 8
IN_ROOT = 16
CREATE = os.O_CREAT | os.O_WRONLY


def syscall(*arguments):
    result = libc.syscall(*(ctypes.c_long(a) if isinstance(a, int) else a for a in arguments))
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def openat2(path, flags=os.O_RDONLY, mode=0, resolve=0, folder=AT_FDCWD):
    return syscall(OPENAT2, folder, path.encode(), struct.pack("3Q", flags, mode, resolve), 24)


class Case(unittest.TestCase):
    def setUp(self):
        os.chdir(tempfile.mkdtemp(dir="/out"))
        os.mkdir("sub")
        with open("sub/file", "w") as file:
            file.write("text")

    def assert_errno(self, code, call, *arguments, **named):
        with self.assertRaises(OSError) as caught:
            call(*arguments, **named)
        self.assertEqual(errno.errorcode[caught.exception.errno], errno.errorcode[code])


class AtTheProcessLimit(Case):
    def test_it_is_absent(self):
        self.assert_errno(errno.ENOSYS, openat2, "sub/file")


class Works(Case):
    def test_it_creates_with_the_callers_folder_umask_and_flags(self):
        os.umask(0o027)
        fd = openat2("new", CREATE | os.O_EXCL | os.O_CLOEXEC, 0o666)
        os.write(fd, b"abc")
        self.assertEqual((os.stat("new").st_mode & 0o7777, os.stat("new").st_size), (0o640, 3))
        self.assertFalse(os.get_inheritable(fd))
        self.assertTrue(os.get_inheritable(openat2("new")))
        self.assert_errno(errno.EEXIST, openat2, "new", CREATE | os.O_EXCL, 0o666)

    def test_it_opens_a_subfolder_as_tar_does(self):
        top = os.open(".", os.O_PATH)
        sub = openat2("sub/", os.O_PATH | os.O_DIRECTORY, resolve=BENEATH, folder=top)
        os.mkdir("made", dir_fd=sub)
        self.assertEqual(os.read(openat2("file", resolve=BENEATH, folder=sub), 9), b"text")

    def test_it_resolves_as_it_is_asked_to(self):
        os.symlink("/sub/file", "link")
        self.assert_errno(errno.EXDEV, openat2, "..", resolve=BENEATH)
        self.assert_errno(errno.EXDEV, openat2, "link", resolve=BENEATH)
        self.assert_errno(errno.ELOOP, openat2, "link", resolve=NO_SYMLINKS)
        self.assertEqual(os.read(openat2("link", resolve=IN_ROOT), 9), b"text")

    def test_bad_arguments_get_the_kernels_errors(self):
        how = bytes(24)
        os.symlink("loop", "loop")
        self.assert_errno(errno.ELOOP, openat2, "loop")
        self.assert_errno(errno.ENOENT, openat2, "missing")
        self.assert_errno(errno.EBADF, openat2, "sub", folder=999)
        self.assert_errno(errno.ENAMETOOLONG, openat2, "a/" * 3000)
        self.assert_errno(errno.EINVAL, openat2, "sub", mode=0o644)
        self.assert_errno(errno.EINVAL, syscall, OPENAT2, AT_FDCWD, b"sub", how, 8)
        self.assert_errno(errno.E2BIG, syscall, OPENAT2, AT_FDCWD, b"sub", how + b"x", 25)
        self.assert_errno(errno.EFAULT, syscall, OPENAT2, AT_FDCWD, 8, how, 24)
        self.assert_errno(errno.EFAULT, syscall, OPENAT2, AT_FDCWD, b"sub", 8, 24)

    def test_proc_self_is_the_caller(self):
        fd = os.open("sub/file", os.O_RDONLY)
        proc = os.open("/proc", os.O_RDONLY)
        os.symlink("/dev/fd", "fds")
        self.assertEqual(os.read(openat2(f"fds/{fd}"), 9), b"text")
        for path in ["self/stat", "thread-self/stat"]:
            stat = os.read(openat2(path, resolve=BENEATH, folder=proc), 99)
            self.assertEqual(int(stat.split()[0]), os.getpid())

    def test_a_call_that_blocks_holds_up_no_other(self):
        os.mkfifo("fifo")
        writer = threading.Thread(target=lambda: os.write(openat2("fifo", os.O_WRONLY), b"x"))
        writer.start()
        self.assertEqual(os.read(openat2("fifo"), 1), b"x")
        writer.join()


class Guards(Case):
    def test_a_setuid_or_setgid_mode_is_refused(self):
        self.assert_errno(errno.EPERM, openat2, "new", CREATE, 0o4755)
        self.assert_errno(errno.EPERM, openat2, "new", CREATE, 0o2755)
        self.assert_errno(errno.EPERM, openat2, ".", os.O_TMPFILE | os.O_RDWR, 0o4755)

    def test_a_mode_that_changes_during_the_call_gains_nothing(self):
        how = (ctypes.c_uint64 * 3)(CREATE, 0o755, 0)
        done = threading.Event()

        def flip():
            while not done.is_set():
                how[1] ^= 0o4000

        flipper = threading.Thread(target=flip)
        flipper.start()
        for number in range(100):
            libc.syscall(OPENAT2, ctypes.c_long(AT_FDCWD), b"%d" % number, how, ctypes.c_long(24))
        done.set()
        flipper.join()
        self.assertFalse([name for name in os.listdir() if os.stat(name).st_mode & 0o6000])

    def test_memory_is_never_opened_for_the_job(self):
        self.assert_errno(errno.ENOSYS, openat2, "/proc/self/mem", os.O_RDWR)

    def test_the_job_cannot_answer_its_own_calls(self):
        set_mode_filter, new_listener = 1, 8
        self.assert_errno(errno.EBUSY, syscall, SECCOMP, set_mode_filter, new_listener, 0)

    def test_a_process_that_confines_itself_is_not_served_round_its_rules(self):
        landlock_restrict_self = 446
        if (child := os.fork()) == 0:
            libc.syscall(landlock_restrict_self, -1, 0)
            libc.syscall(OPENAT2, ctypes.c_long(AT_FDCWD), b"sub", bytes(24), ctypes.c_long(24))
            os._exit(ctypes.get_errno())
        self.assertEqual(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), errno.ENOSYS)
        openat2("sub")


unittest.main()
