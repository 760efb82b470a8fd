//! Kept scratch from before root's overlays used trusted marks.

use crate::rig::image::{Image, Layer};
use crate::rig::session::Session;
use crate::rig::{Ran, Rig, eventually};

/// Runs Python in the top folder of a stopped session's disk.
fn on_disk(session: &Session, script: &str) {
    let rig = session.rig;
    eventually("the disk is unmounted", || rig.loop_devices() == 0);
    let line =
        r#"mkdir -p disk; mount -o loop "$(find "$0" -name disk)" disk; cd disk; python3 -c "$1""#;
    let mut command = rig.host("unshare");
    command.args(["--mount", "sh", "-ec", line]).arg(session.folder());
    command.arg(format!("import glob, os\n{script}")).ok();
    eventually("the disk is unmounted", || rig.loop_devices() == 0);
}

#[test]
fn a_kept_sessions_old_marks_are_converted_once() {
    let rig = Rig::new();
    let layer = Layer::new()
        .owned("workspace/emptied/", "", 0o777, (0, 0))
        .file("workspace/emptied/old", "")
        .owned("workspace/merged/", "", 0o777, (0, 0))
        .file("workspace/merged/old", "");
    let image = Image::busybox().layer(layer).save(&rig.path("image"));
    let session = rig.session(&format!("--keep --disk 32M --image {image}"));
    session.sh("", "rm -rf emptied; mkdir emptied; touch merged/new").ok();
    session.stop("");

    let as_an_earlier_release_left_it = "
os.removexattr('.', 'trusted.pinfold.marks')
[folder] = glob.glob('*/emptied')
os.removexattr(folder, 'trusted.overlay.opaque')
os.setxattr(folder, 'user.overlay.opaque', b'y')";
    let as_a_job_could = "os.setxattr(*glob.glob('*/merged'), 'user.overlay.opaque', b'y')";
    for script in [as_an_earlier_release_left_it, as_a_job_could] {
        on_disk(&session, script);
        session.cli("start @").ok();
        assert_eq!(session.sh("", "echo */*").ok(), "merged/new merged/old\n");
        session.stop("");
    }
}
