"""Runs a random mix of jobs while injecting faults, then checks that nothing was lost or leaked.

Usage: soak.py PINFOLD IMAGE. SOAK_JOBS and SOAK_SEED set the length and the mix.
It runs as PID 1 of new namespaces, so every process that it can see is its own.
"""

import collections
import contextlib
import glob
import http.client
import json
import os
import random
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

PINFOLD, SOURCE = sys.argv[1:]
JOBS = int(os.getenv("SOAK_JOBS", 150))
SEED = int(os.getenv("SOAK_SEED", 1))
IMAGE = "127.0.0.1:5000/busybox:latest"
SMALL = ["--image", IMAGE, "--disk", "8M", "--memory", "32M"]
LIMITS = {"scratch_disk_mib": 8, "memory_mib": 32}
APPEND = "echo $n >>/mnt/volumes/v/log && sync /mnt/volumes/v/log && echo $n"
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
STORES = [os.path.abspath(f"store-{n}") for n in range(3)]

# Orphans come to PID 1, which must reap them without taking the statuses of the soak's children.
if worker := os.fork():
    while True:
        reaped_pid, wait_status = os.wait()
        if reaped_pid == worker:
            sys.exit(wait_status != 0)

# How often each workload had each result, and how often each fault was injected.
tally = collections.Counter()
# The id of every sandbox that was seen, none of which may leave a cgroup behind.
sandbox_ids = set()
# The ids of the jobs that the server accepted.
accepted = []
# Each signed outcome that has a cost, by its id.
signed = {}
# By path in the volume: what completed jobs wrote, and what killed jobs had synced.
committed = {}
synced = {}
# The Pinfold commands that `kill_commands` may kill.
running = set()
fault_lock = threading.Lock()


def sh(line):
    subprocess.run(line, shell=True, check=True, stdout=subprocess.DEVNULL)


def pinfold(*words):
    """Gives the output, or None after a kill or an error. Anything else fails the soak."""
    child = subprocess.Popen([PINFOLD, *words], stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    running.add(child)
    stdout, stderr = child.communicate(timeout=180)
    running.discard(child)
    assert child.returncode >= 0 or child.returncode == -signal.SIGKILL, (words, stderr)
    assert b"panicked" not in stderr and b"error[internal]" not in stderr, (words, stderr)
    # A job that fails still prints its outcome.
    printed_outcome = child.returncode > 0 and stdout.startswith(b"{")
    return stdout.decode().strip() if child.returncode == 0 or printed_outcome else None


def api(method, path, body=None):
    """Gives the server's JSON answer, or None if it refuses or is down."""
    connection = http.client.HTTPConnection("127.0.0.1", 7420, timeout=180)
    try:
        connection.request(method, path, body and json.dumps(body), {"Authorization": KEY})
        answer = connection.getresponse()
        return json.loads(answer.read() or "null") if answer.status < 300 else None
    except (ConnectionError, http.client.HTTPException):
        return None
    finally:
        connection.close()


def eventually(what, holds):
    deadline = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < deadline, what
        time.sleep(0.05)


def note_cost(outcome):
    if outcome.get("cost") and outcome.get("receipt"):
        signed[outcome["id"]] = outcome


def check_outcome(outcome, status, stdout):
    """Gives a label for the tally. A fault may stop a job, and then the outcome must say so."""
    outcome = json.loads(outcome) if isinstance(outcome, str) else outcome
    if not outcome:
        return "no outcome"
    sandbox_ids.add(outcome["id"][:32])
    note_cost(outcome)
    if outcome["status"] == status and outcome["stdout"] == stdout:
        return "as expected"
    assert outcome["status"] != "completed" and outcome["error"], outcome
    assert outcome["error"]["code"] != "cost-limit", "each job has reserved all that it can use"
    return outcome["error"]["code"]


def run(script, *flags):
    return pinfold("run", "--json", *SMALL, *flags, "--", "sh", "-c", script)


def plain_job(number):
    return check_outcome(run(f"seq {number % 500} >f; echo {number}"), "completed", f"{number}\n")


def failing_job(number):
    return check_outcome(run(f"sleep 9 & echo {number}; exit 3"), "failed", f"{number}\n")


def out_of_memory_job(_):
    return check_outcome(run("exec tail /dev/zero"), "failed_oom", "")


def timed_out_job(_):
    return check_outcome(run("sleep 9", "--timeout", "50ms"), "timed_out", "")


def job_with_allowlist(number):
    return check_outcome(run(f"echo {number}", "--allow", "none.test"), "completed", f"{number}\n")


def volume_writer(number):
    prefix = f"{number // 100}/{number}"
    script = f"seq {number} {number + 999} >/mnt/volumes/v/f || echo refused"
    outcome = run(script, "--volume", f"v:rw:{prefix}")
    # The mount's cache is on the disk that fills.
    if outcome and json.loads(outcome)["stdout"] == "refused\n":
        return "write refused"
    label = check_outcome(outcome, "completed", "")
    if label == "as expected":
        committed[f"{prefix}/f"] = "".join(f"{n}\n" for n in range(number, number + 1000))
    return label


def killed_fsync_writer(number):
    """Appends lines, and prints each once `fsync` has returned. Pinfold is killed midway."""
    prefix = f"{number // 100}/{number}"
    script = f"for n in $(seq 999); do {APPEND} || exit; done; sleep 9"
    words = ["run", *SMALL, "--volume", f"v:rw:{prefix}", "--", "sh", "-c", script]
    child = subprocess.Popen([PINFOLD, *words], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    running.add(child)
    wanted = 5 + number % 40
    lines = []
    for line in child.stdout:
        lines.append(line.decode())
        if len(lines) == wanted:
            note_sandboxes()
            child.kill()
    child.wait(timeout=180)
    running.discard(child)
    if lines:
        synced[f"{prefix}/log"] = "".join(lines)
    return "as expected" if len(lines) >= wanted else "stopped"


def server_job(number):
    job = {"image": IMAGE, "resources": LIMITS, "command": ["echo", str(number)]}
    job = api("POST", "/v1/jobs", job)
    if not job:
        return "not accepted"
    accepted.append(job["id"])
    outcome = api("GET", f"/v1/jobs/{job['id']}?wait=true")
    return check_outcome(outcome, "completed", f"{number}\n")


def session_command(number):
    session_id = pinfold("session", "new", *SMALL, "--", "sleep", "99")
    if not session_id:
        return "not started"
    sandbox_ids.add(session_id)
    outcome = pinfold("session", "exec", session_id, "--json", "--", "echo", str(number))
    if ended := pinfold("session", "stop", session_id, "--json"):
        note_cost(json.loads(ended))
    pinfold("session", "rm", session_id)
    return check_outcome(outcome, "completed", f"{number}\n")


def pull_and_prune(number):
    # In a state folder of its own, so that each pull has a layer to fetch.
    home = f"PINFOLD_HOME={os.path.abspath('disk/puller')}"
    for words in [["pull", IMAGE], ["prune"]]:
        child = subprocess.Popen(["env", home, PINFOLD, "image", *words], **QUIET)
        running.add(child)
        status = child.wait(timeout=180)
        running.discard(child)
        assert status in (0, 1, -signal.SIGKILL), status
        if status:
            return "stopped"
    return "as expected"


def note_sandboxes():
    sandbox_ids.update(os.path.basename(note)[:32] for note in glob.glob("home/jobs/*.json"))


def kill_commands():
    for child in list(running):
        child.kill()


def kill_supervisors():
    for record in glob.glob("home/sessions/*/session.json"):
        try:
            with open(record) as file:
                pid = json.load(file)["supervisor"]
            with open(f"/proc/{pid}/comm") as file:
                if file.read() == "pinfold-session\n":
                    os.kill(pid, signal.SIGKILL)
        except (FileNotFoundError, ProcessLookupError):
            pass


def start_server():
    global server
    server = subprocess.Popen([PINFOLD, "serve"], stderr=open("server.log", "a"))
    eventually("the server answers", lambda: server.poll() is None and api("GET", "/v1/policy"))


def kill_server():
    server.kill()
    server.wait()
    start_server()


@contextlib.contextmanager
def full_disk():
    fillers = ["disk/filler", "home/ledger/filler"]
    for path in fillers:
        with open(path, "wb", buffering=0) as filler:
            for size in [1 << 26, 1 << 22, 1 << 17, 1 << 12]:
                with contextlib.suppress(OSError):
                    while True:
                        os.posix_fallocate(filler.fileno(), os.fstat(filler.fileno()).st_size, size)
    yield
    for path in fillers:
        os.remove(path)


def fill_disk():
    with full_disk():
        time.sleep(0.3)


def end_on_full_disk():
    """Ends a command's job, a server's job and a session while the ledger cannot be written."""
    script = f"while read n; do {APPEND} || exit; done"
    words = ["run", "-i", "--result", "result.json", *SMALL, "--volume", "v:rw:full"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    child = subprocess.Popen([PINFOLD, *words, "--", "sh", "-c", script], **pipes)
    child.stdin.write("0\n")
    assert child.stdout.readline() == "0\n"
    job = api("POST", "/v1/jobs", {"image": IMAGE, "resources": LIMITS, "command": ["sleep", "99"]})
    job = f"/v1/jobs/{job['id']}"
    eventually("the job runs", lambda: api("GET", f"{job}/vitals")["vitals"])
    session_id = pinfold("session", "new", *SMALL, "--", "sleep", "99")
    # SQLite could otherwise reuse the space of its log.
    with contextlib.closing(sqlite3.connect("home/ledger/ledger.db", timeout=60)) as database:
        assert database.execute("pragma wal_checkpoint(truncate)").fetchone()[0] == 0
    with full_disk():
        lines, _ = child.communicate("".join(f"{n}\n" for n in range(1, 20)), timeout=180)
        synced["full/log"] = "0\n" + lines
        api("POST", f"{job}/cancel")
        with open("result.json") as result:
            outcomes = [json.load(result), api("GET", f"{job}?wait=true")]
        outcomes.append(json.loads(pinfold("session", "stop", session_id, "--json")))
        assert os.path.getsize("home/ledger/ledger.db-wal") == 0, "the ledger was written"
    for outcome in outcomes:
        note_cost(outcome)
        assert outcome["id"] in signed, outcome


def start_registry():
    global registry
    registry = subprocess.Popen(["docker-registry", "serve", "registry.yml"], **QUIET)
    probe = ["curl", "-sf", "--noproxy", "*", "127.0.0.1:5000/v2/"]
    eventually("the registry answers", lambda: subprocess.call(probe, **QUIET) == 0)


def drop_registry():
    registry.kill()
    registry.wait()
    time.sleep(0.3)
    start_registry()


def drop_stores():
    away = random.sample(STORES, random.choice([1, 2]))
    for store in away:
        sh(f"mount -t tmpfs -o ro none {store}")
    time.sleep(0.3)
    for store in away:
        sh(f"umount --lazy {store}")


def step(number, workload, fault, delay):
    """Runs one workload, and injects `fault`, if there is one, after `delay` seconds."""
    def inject():
        time.sleep(delay)
        with fault_lock:
            note_sandboxes()
            fault()
            tally["fault", fault.__name__] += 1

    injection = fault and faults.submit(inject)
    tally[workload.__name__, workload(number)] += 1
    if injection:
        injection.result()


def descriptors():
    return len(os.listdir(f"/proc/{server.pid}/fd"))


def processes():
    return {int(name) for name in os.listdir("/proc") if name.isdigit()}


def mounts():
    with open("/proc/self/mountinfo") as table:
        return table.read()


def loop_devices():
    listed = subprocess.check_output(["losetup", "--output", "BACK-FILE"], text=True)
    return [line for line in listed.splitlines() if os.path.abspath("disk") + "/" in line]


# Set-up: a disk that can be filled, a registry, a volume with three stores, and the server.
os.environ["PATH"] += ":/usr/sbin"
sh("""ip link set lo up && truncate -s 1G disk.img && mkfs.ext4 -qm0 disk.img && mkdir disk &&
      mount -o loop disk.img disk && mkdir disk/home && ln -s disk/home home""")
# The ledger has its own space, since a job frees some of the disk just before its cost is recorded.
sh("mkdir home/ledger && mount -t tmpfs -o size=64M,mode=700 ledger home/ledger")
with open("home/config.toml", "w") as settings:
    settings.write("prices = { per_start = 1, cpu_per_core_sec = 1 }\n")
    settings.write("images.private_registries = ['127.0.0.1:5000']\n")
with open("registry.yml", "w") as settings:
    settings.write("version: 0.1\nstorage: {filesystem: {rootdirectory: blobs}}\n")
    settings.write("http: {addr: '127.0.0.1:5000'}\n")
start_registry()
sh(f"skopeo copy -q --dest-tls-verify=false {SOURCE} docker://{IMAGE}")
KEY = "Bearer " + pinfold("key", "create", "ada")
assert pinfold("image", "pull", IMAGE)
assert pinfold("volume", "create", "v", *[f"--store={store}" for store in STORES]) is not None
start_server()
assert server_job(0) == "as expected"
mounts_before, descriptors_before = mounts(), descriptors()

random.seed(SEED)
WORKLOADS = [plain_job] * 4 + [server_job] * 4
WORKLOADS += [volume_writer, killed_fsync_writer, session_command] * 2
WORKLOADS += [failing_job, out_of_memory_job, timed_out_job, job_with_allowlist, pull_and_prune]
FAULTS = [kill_commands, kill_supervisors] * 2
FAULTS += [kill_server, fill_disk, drop_registry, drop_stores]
plan = []
for number in range(1, JOBS + 1):
    # The last tenth has no fault, so that one server runs long enough for a leak to show.
    has_fault = number % 12 == 1 and number < 0.9 * JOBS
    fault = FAULTS[number // 12 % len(FAULTS)] if has_fault else None
    plan.append((number, random.choice(WORKLOADS), fault, random.random() / 20))
with ThreadPoolExecutor(3) as workers, ThreadPoolExecutor(3) as faults:
    for _ in workers.map(lambda planned: step(*planned), plan):
        pass
print(*(f"{count:6} {kind}: {what}" for (kind, what), count in sorted(tally.items())), sep="\n")

end_on_full_disk()

# Without faults, every workload works again.
for number, workload in enumerate(set(WORKLOADS), JOBS + 1):
    assert workload(number) == "as expected", workload

# Every accepted job has ended, and the ledger agrees with every signed outcome.
for job in accepted:
    outcome = api("GET", f"/v1/jobs/{job}?wait=true")
    assert "receipt" in outcome, job
    note_cost(outcome)
for left in json.loads(pinfold("session", "ls", "--all", "--json")):
    assert pinfold("session", "rm", left["id"]) is not None
assert [row["reserved_usd"] for row in json.loads(pinfold("usage", "--json"))] == [0, 0]
ledger = {row["id"]: row for row in json.loads(pinfold("usage", "--jobs", "--json"))}
assert len(signed) > JOBS // 3
for job, outcome in signed.items():
    assert job in ledger, outcome
    recorded = (ledger[job]["status"], ledger[job]["cost_usd"])
    assert recorded == (outcome["status"], outcome["cost"]["cost_usd"]), (ledger[job], outcome)

# The volume has everything that was committed or acknowledged by `fsync`.
assert json.loads(pinfold("volume", "repair", "v", "--json"))["lost"] == 0
assert pinfold("volume", "get", "v", "/", "copy") is not None
for path, text in committed.items():
    with open(f"copy/{path}") as file:
        assert file.read() == text, path
for path, text in synced.items():
    with open(f"copy/{path}") as file:
        assert file.read().startswith(text), path
assert not glob.glob("home/volumes/*/v/journals/*")

# Nothing has leaked.
eventually("no descriptor is left", lambda: descriptors() <= descriptors_before)
eventually("no process is left", lambda: processes() == {1, os.getpid(), server.pid, registry.pid})
eventually("no loop device is left", lambda: not loop_devices())
assert mounts() == mounts_before and os.listdir("home/jobs") == []
for folder, _, _ in os.walk("/sys/fs/cgroup"):
    assert os.path.basename(folder).removeprefix("pinfold-") not in sandbox_ids, folder
with open("server.log") as log:
    assert "panicked" not in log.read()
