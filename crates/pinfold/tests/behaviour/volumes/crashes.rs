//! `kill -9` at any moment leaves a state that the volume really had.

use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use crate::rig::volume::MOUNT;
use crate::rig::{Ran, Rig};

/// The job changes `a` in place, then `b`, and then replaces `count`. So at any instant a ≥ b ≥ count ≥ a - 1.
const WRITER: &str = "
import os, random
def stamp(n): return b'%08d' % n * 100_000
n = int(open('count').read())
while True:
    n += 1
    for name in 'a', 'd/b':
        fd = os.open(name, os.O_WRONLY); os.pwrite(fd, stamp(n), 0); os.close(fd)
    open('new', 'w').write(str(n)); os.rename('new', 'count')
    open('noise', 'wb').write(random.randbytes(1_200_000))";

const CHECK: &str = "
def stamps(name):
    data = open(name, 'rb').read()
    assert len(data) == 800_000
    return [int(data[at:at + 8]) for at in range(0, len(data), 8)]
seen = stamps('a') + stamps('d/b') + [int(open('count').read())]
assert seen == sorted(seen, reverse=True) and seen[0] - seen[-1] <= 1, (seen[0], seen[-1])
print(seen[-1])";

#[test]
fn a_kill_at_any_point_leaves_the_last_sync_whole() {
    let rig = Rig::new().with_volume(3);
    rig.put("count", "0");
    for path in ["a", "d/b"] {
        rig.put(path, "0".repeat(800_000));
    }
    rig.write("job.json", r#"{"volume_attachments": [{"volume_name": "v", "sync_interval": 1}]}"#);
    rig.write("writer.py", WRITER);
    let (flags, mut last) = (format!("-f job.json -w {MOUNT}"), 0);
    for round in 0..14u64 {
        let mut job = rig.start(
            &format!("{flags} --image host --bind writer.py:/tmp/writer.py"),
            "ready; exec python3 /tmp/writer.py",
        );
        // Half of the kills are aimed at a background sync, and half at the final one.
        if round % 2 == 0 {
            thread::sleep(Duration::from_millis(950 + round * 23));
        } else {
            thread::sleep(Duration::from_millis(300));
            job.signal(Signal::TERM);
            thread::sleep(Duration::from_millis(round * round));
        }
        job.child.kill().and_then(|()| job.child.wait()).unwrap();
        let count: u64 = rig.python(&flags, CHECK).ok().trim().parse().unwrap();
        assert!(count >= std::mem::replace(&mut last, count));
        if round % 5 == 4 {
            rig.volume("gc v --keep 0").ok();
        }
    }
    let mut job = rig.start(
        &format!("{flags} --image host --bind writer.py:/tmp/writer.py"),
        "ready; exec python3 /tmp/writer.py",
    );
    crate::rig::eventually("a background sync", || rig.get("count").parse::<u64>().unwrap() > last);
    job.child.kill().and_then(|()| job.child.wait()).unwrap();
    assert!(rig.python(&flags, CHECK).ok().trim().parse::<u64>().unwrap() > last);
    // A killed writer's last commit may have reached only some stores.
    rig.volume("repair v").ok();
}
