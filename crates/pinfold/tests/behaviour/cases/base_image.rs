//! `base` needs no setting up: pip, Git, sudo and apt work as they are.

use super::RUNTIME;
use crate::rig::packages::Mirror;
use crate::rig::{Ran, Rig};

/// Installs a package that has a program, as pytest does, and runs that.
const PIP: &str = r#"python3 -c "
import zipfile
with zipfile.ZipFile('/tmp/demo-1-py3-none-any.whl', 'w') as wheel:
    wheel.writestr('demo.py', 'def main(): print(42)')
    wheel.writestr('demo-1.dist-info/METADATA', 'Metadata-Version: 2.1\nName: demo\nVersion: 1')
    wheel.writestr('demo-1.dist-info/WHEEL', 'Wheel-Version: 1.0')
    wheel.writestr('demo-1.dist-info/entry_points.txt', '[console_scripts]\ndemo = demo:main')
    wheel.writestr('demo-1.dist-info/RECORD', '')"
    pip install --quiet /tmp/demo-1-py3-none-any.whl && bash -lc demo"#;

const GIT: &str = "git init -q ~/repo && cd ~/repo
    commit() { git commit -q --allow-empty -m change && git log -1 --format=%an; }
    commit; git config --global user.name Global; commit; git config user.name Local; commit";

#[test]
fn pip_git_sudo_and_apt_work_by_default() {
    let rig = Rig::under(RUNTIME);
    let mirror = Mirror::serve(&rig);
    rig.configure(&mirror.settings());
    rig.give_to_caller("home");
    rig.build_small_base();

    for (flags, user) in [("", "user"), ("--profile dev", "root")] {
        let seen = rig.sh(&format!("--image base {flags}"), &format!("whoami; {PIP}; {GIT}")).ok();
        assert_eq!(seen, format!("{user}\n42\nSandbox User\nGlobal\nLocal\n"));
    }
    let script = "stat -c '%U:%G' ~ /etc/shadow
        { sudo apt-get update && sudo apt-get install --yes strace; } >&2 && command -v strace";
    let flags = format!("--image base --profile dev -u user {}", mirror.flags());
    assert_eq!(rig.sh(&flags, script).ok(), "user:user\nroot:shadow\n/usr/bin/strace\n");
}
