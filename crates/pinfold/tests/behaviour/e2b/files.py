"""A sandbox's files, through E2B's Python SDK."""

import io
import random

from e2b import FileNotFoundException, FileType, InvalidArgumentException, NotEnoughSpaceException

from case import Shared, form, http


class Files(Shared):
    def test_every_kind_of_upload_comes_back_the_same(self):
        data = random.Random(1).randbytes(700_000)
        for name, sent, options in [
            ("form", data, {}),
            ("/new/folder/stream", io.BytesIO(data), {}),
            ("~/../user/gzip é; $(x)", data, {"gzip": True}),
        ]:
            written = self.files.write(name, sent, **options)
            self.assertEqual(self.files.read(written.path, format="bytes"), data)
        self.assertEqual(written.path, "/home/user/gzip é; $(x)")
        names = ["many/a b", "many/back\\slash", "many/empty"]
        self.files.write_files([{"path": name, "data": name[10:]} for name in names])
        self.assertEqual([self.files.read(name) for name in names], ["", "slash", ""])

    def test_entries(self):
        self.assertTrue(self.files.make_dir("tree/b"))
        self.assertFalse(self.files.make_dir("tree/b"))
        self.sh("cd tree; printf four >b/file; chmod 640 b/file; ln -s b/file a; touch c")
        listed = [(item.path[16:], item.type) for item in self.files.list("tree", depth=2)]
        file = FileType.FILE
        self.assertEqual(listed, [("a", file), ("b", FileType.DIR), ("b/file", file), ("c", file)])
        self.assertEqual(len(self.files.list("tree")), 3)
        info = self.files.rename("tree/b/file", "tree/moved")
        self.assertEqual((info.size, info.permissions, info.owner), (4, "-rw-r-----", "user"))
        self.assertEqual(self.files.get_info("tree/a").symlink_target, "/home/user/tree/b/file")
        self.assertEqual(self.files.get_info("/etc/passwd").group, "root")
        for _ in range(2):
            self.files.remove("tree")
        self.assertFalse(self.files.exists("tree"))

    def test_errors(self):
        for call in [self.files.read, self.files.get_info, self.files.list, self.files.watch_dir]:
            self.assertRaises(FileNotFoundException, call, "missing")
        self.assertRaises(InvalidArgumentException, self.files.list, "/etc/passwd")
        self.assertRaises(InvalidArgumentException, self.files.remove, "")
        with self.refused("Permission denied"):
            self.files.write("/etc/passwd", "")
        self.sh("head -c 1G /dev/zero >/dev/shm/full; true")
        self.assertRaises(NotEnoughSpaceException, self.files.write, "/dev/shm/more", "x" * 9999)
        self.files.remove("/dev/shm/full")

    def test_metadata_is_in_extended_attributes(self):
        self.files.write("tagged", "x", metadata={"kind": "note"})
        self.sh("python3 -c 'import os; os.setxattr(\"tagged\", \"user.e2b.more\", b\"1\")'")
        self.assertEqual(self.files.get_info("tagged").metadata, {"kind": "note", "more": "1"})
        self.files.write("tagged", "y")
        self.assertIsNone(self.files.get_info("tagged").metadata)
        self.sh("touch /dev/shm/f; python3 -c 'import os\n"
                "try: os.setxattr(\"/dev/shm/f\", \"user.e2b.a\", bytes(60000))\n"
                "except OSError: pass  # tmpfs has none before Linux 6.6.'")
        self.assertIsNone(self.files.get_info("/dev/shm/f").metadata)

    def test_listings_and_watches_are_bounded(self):
        self.sh("mkdir links; python3 -c 'import os\n"
                "for n in range(3500): os.symlink(\"x\" * 4000, f\"links/{n}\")'")
        self.assertRaisesRegex(Exception, "12 MiB", self.files.list, "links")
        watches = [self.files.watch_dir("links") for _ in range(32)]
        self.assertRaisesRegex(Exception, "32 watches", self.files.watch_dir, "links")
        for watch in watches:
            watch.stop()

    def test_a_watch_sees_each_change_and_no_draft(self):
        self.files.make_dir("watched/old")
        watch = self.files.watch_dir("watched", recursive=True, include_entry=True)
        flat = self.files.watch_dir("watched")

        def seen(handle=watch):
            return [f"{event.type.value} {event.name}" for event in handle.get_new_events()]

        self.files.write("watched/old/a", "1")
        self.assertEqual(seen(), ["create old/a", "write old/a"])
        self.files.write("watched/old/a", "22")
        self.assertEqual([event.entry.size for event in watch.get_new_events()], [2])
        self.sh("cd watched; mkdir -p new/deep; echo x >new/deep/b")
        self.assertEqual(
            seen(), ["create new", "create new/deep", "create new/deep/b", "write new/deep/b"]
        )
        self.sh("cd watched; chmod 600 old/a; rm old/a; mv new ../away")
        self.assertEqual(seen(), ["chmod old/a", "remove old/a", "rename new"])
        self.sh("touch away/deep/c")
        self.assertEqual((seen(), seen(flat)), ([], ["create new", "rename new"]))
        self.sh("cd watched; for n in $(seq 9000); do echo >a; echo >b; done")
        self.assertRaisesRegex(Exception, "changed faster", lambda: [seen() for _ in range(9)])
        flat.stop()

    def test_signed_urls(self):
        self.assertEqual(http(self.sandbox.upload_url("by url"), **form(("x", "<p>")))[0], 200)
        status, body, headers = http(self.sandbox.download_url("by url", "user", 60))
        self.assertEqual((status, body), (200, "<p>"))
        self.assertEqual(headers["content-type"], "application/octet-stream")
        cut = form(("x", "half"))
        cut["data"] = cut["data"][:-9]
        self.assertEqual(http(self.sandbox.upload_url("by url"), **cut)[0], 400)
        self.assertEqual(self.files.read("by url"), "<p>")
