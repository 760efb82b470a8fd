"""Describes saved images as flat tables of facts, and compares those tables.

It shares no code with Pinfold: Python reads the archives, and the layers are applied here.
"""

import hashlib
import json
import posixpath
import tarfile

KINDS = {
    tarfile.REGTYPE: "file",
    tarfile.GNUTYPE_SPARSE: "file",
    tarfile.DIRTYPE: "folder",
    tarfile.SYMTYPE: "link",
    tarfile.FIFOTYPE: "fifo",
    tarfile.CHRTYPE: "character device",
    tarfile.BLKTYPE: "block device",
}
XATTR = "SCHILY.xattr."
# A file with an earlier time has kept the one that it had in the context.
BEFORE_ANY_BUILD = 1_600_000_000
# The first is for Windows. The others describe the container that the build ran in.
UNUSED_FIELDS = {"ArgsEscaped", "Hostname", "Image"}


def describe_archive(path):
    """Gives the facts of each image in a `docker save` archive, by its first tag."""
    with tarfile.open(path) as archive:
        layers = {}
        images = {}
        for image in json.load(archive.extractfile("manifest.json")):
            files = {}
            for name in image["Layers"]:
                if name not in layers:
                    layers[name] = read_layer(archive.extractfile(name))
                apply_layer(files, layers[name])
            config = json.load(archive.extractfile(image["Config"]))
            images[image["RepoTags"][0]] = describe_files(files) | describe_config(config)
        return images


def absolute(name):
    return posixpath.normpath("/" + name.lstrip("/"))


def read_layer(stream):
    """Gives each entry's path, with its facts or with the path that it is a hard link to."""
    entries = []
    with tarfile.open(fileobj=stream) as layer:
        for entry in layer:
            value = absolute(entry.linkname) if entry.islnk() else describe_entry(layer, entry)
            entries.append((absolute(entry.name), value))
    return entries


def describe_entry(layer, entry):
    facts = {"kind": KINDS[entry.type], "owner": f"{entry.uid}:{entry.gid}"}
    if entry.issym():
        facts["target"] = entry.linkname
    else:
        facts["mode"] = f"{entry.mode & 0o7777:04o}"
    if entry.isreg():
        contents = layer.extractfile(entry).read()
        is_short = len(contents) < 2000
        digest = hashlib.sha256(contents).hexdigest()
        facts["contents"] = contents.decode(errors="backslashreplace") if is_short else digest
        facts["time"] = int(entry.mtime) if entry.mtime < BEFORE_ANY_BUILD else "of the build"
    for key, value in entry.pax_headers.items():
        if key.startswith(XATTR):
            facts[key.removeprefix(XATTR)] = value.encode(errors="surrogateescape").hex()
    return facts


def apply_layer(files, entries):
    """Follows the OCI image specification. Paths that are hard links share one object."""

    def empty(folder):
        for path in [path for path in files if path.startswith(folder.rstrip("/") + "/")]:
            del files[path]

    # A whiteout hides only what is in the layers below, wherever it comes in its own.
    for path, _ in entries:
        folder, name = posixpath.split(path)
        if name == ".wh..wh..opq":
            empty(folder)
        elif name.startswith(".wh."):
            hidden = posixpath.join(folder, name.removeprefix(".wh."))
            files.pop(hidden, None)
            empty(hidden)

    for path, value in entries:
        if path == "/" or posixpath.basename(path).startswith(".wh."):
            continue
        facts = files[value] if isinstance(value, str) else dict(value)
        if facts["kind"] != "folder" and files.get(path, {}).get("kind") == "folder":
            empty(path)
        files[path] = facts


def describe_files(files):
    names = {}
    for path in sorted(files):
        names.setdefault(id(files[path]), []).append(path)
    table = {}
    for path, facts in files.items():
        table |= {f"{path} {name}": value for name, value in facts.items()}
        if len(names[id(facts)]) > 1:
            table[f"{path} hard links"] = names[id(facts)]
    return table


def describe_config(config):
    """An empty field means the same as an absent one, and the order of variables means nothing."""
    fields = {name: config.get(name) for name in ("architecture", "os", "author")}
    fields |= config.get("config") or {}
    fields["Env"] = sorted(fields.get("Env") or [])
    fields["WorkingDir"] = fields.get("WorkingDir") or "/"
    return {
        f"config {name}": value
        for name, value in fields.items()
        if value and name not in UNUSED_FIELDS
    }


def differences(ours, theirs):
    """Gives the facts that differ, each with both values. An absent fact is None."""
    found = {
        fact: (ours.get(fact), theirs.get(fact))
        for fact in sorted(ours.keys() | theirs.keys())
        if ours.get(fact) != theirs.get(fact)
    }
    # The other facts of a file that is missing, or of another kind, would add nothing.
    paths = {fact.removesuffix(" kind") for fact in found if fact.endswith(" kind")}
    return {
        fact: values
        for fact, values in found.items()
        if fact.endswith(" kind") or fact.rpartition(" ")[0] not in paths
    }
