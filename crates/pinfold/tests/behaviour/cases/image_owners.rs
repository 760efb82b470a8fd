//! An image's owners, setuid bits and file capabilities hold under `dev`, and through snapshots, forks and archives.

use std::fs;

use serde_json::json;

use super::RUNTIME;
use crate::rig::image::{Image, Layer};
use crate::rig::rootless::ROOTLESS;
use crate::rig::{Ran, Rig};

const NET_BIND_SERVICE: u32 = 1 << 10;
const NET_RAW: u32 = 1 << 13;
const AS_APP: &str = "-u app";
const DESCRIBE: &str = "cd /; stat -c '%n %a %u:%g' etc srv srv/data opt/su";
const DESCRIPTION: &str = "etc 2755 0:7\nsrv 500 500:501\nsrv/data 0 500:42\nopt/su 4755 0:0\n";
const CAPABILITIES: &str = "for p in bind raw; do /opt/$p/grep -E 'Cap(Prm|Eff)' /proc/self/status; done | cut -c21- | xargs";

/// The flag for an image in which busybox is setuid as `/opt/su`, and has capabilities as two `grep`s.
fn image(rig: &Rig) -> String {
    let busybox = fs::read("/bin/busybox").unwrap();
    let layer = Layer::new()
        .owned("etc/", "", 0o2755, (0, 7))
        .file("etc/passwd", "root::0:0::/:/bin/sh\napp:x:500:501::/:/bin/sh\n")
        .file("etc/group", "root:x:0:\napp:x:501:\n")
        .owned("srv/", "", 0o500, (500, 501))
        .owned("srv/data", "kept", 0, (500, 42))
        .owned("opt/su", &busybox, 0o4755, (0, 0))
        .with_capabilities(NET_BIND_SERVICE)
        .owned("opt/bind/grep", &busybox, 0o755, (0, 0))
        .with_capabilities(NET_BIND_SERVICE | NET_RAW)
        .owned("opt/raw/grep", &busybox, 0o755, (0, 0));
    format!("--image {}", Image::busybox().layer(layer).save(&rig.path("image")))
}

#[test]
fn dev_shows_true_owners_and_honours_setuid_bits_and_capabilities() {
    let rig = Rig::under(RUNTIME);
    let flags = format!("--profile dev {}", image(&rig));
    assert_eq!(rig.sh(&flags, DESCRIBE).ok(), DESCRIPTION);
    let script = format!("/opt/su -c 'id -u'; {CAPABILITIES}");
    assert_eq!(rig.sh(&format!("{flags} {AS_APP}"), &script).ok(), "0\n0400 0400 0400 0000\n");
}

#[test]
fn strict_ignores_setuid_bits_and_capabilities() {
    let rig = Rig::under(RUNTIME);
    let script = format!("/opt/su -c 'id -u' 2>/dev/null; {CAPABILITIES}");
    assert_eq!(rig.sh(&format!("{} {AS_APP}", image(&rig)), &script).ok(), "0000 0000 0000 0000\n");
}

#[test]
fn forks_snapshots_and_archives_keep_them_and_leave_nothing_behind() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session(&format!("--profile dev {}", image(&rig)));
    let change = "touch /opt/su /opt/*/grep /srv/data; mkdir -m 700 /new; ln -s none /new/link
        touch /new/file; chown -hR 600:601 /new; chmod 6710 /new/file";
    session.sh("", change).ok();
    let describe = format!(
        "{DESCRIBE} new new/file new/link; su app -c \"/opt/su -c 'id -u'\"; su app <<'END'\n{CAPABILITIES}\nEND"
    );
    let expected = format!(
        "{DESCRIPTION}new 700 600:601\nnew/file 6710 600:601\nnew/link 777 600:601\n0\n0400 0400 0400 0000\n"
    );
    assert_eq!(session.sh("", &describe).ok(), expected);

    let fork = session.fork();
    assert_eq!(fork.sh("", &describe).ok(), expected);
    fork.cli("snapshot @ changed:v1").ok();
    assert_eq!(rig.sh("--profile dev --image changed:v1", &describe).ok(), expected);

    rig.pinfold("image save changed:v1 saved.tar").ok();
    let other = Rig::new();
    let flags = format!("--profile dev --image oci-archive:{}", rig.path("saved.tar").display());
    assert_eq!(other.sh(&flags, &describe).ok(), expected);

    drop((session, fork));
    rig.pinfold("image rm changed:v1").ok();
    rig.pinfold("image prune").ok();
    for folder in ["home/images/layers", "home/images/tmp"] {
        assert_eq!(fs::read_dir(rig.path(folder)).unwrap().count(), 0, "{folder}");
    }
}

#[test]
fn a_strict_snapshot_keeps_the_owners_of_the_images_files() {
    let rig = Rig::under(RUNTIME);
    let layer = Layer::new().owned("workspace/shared/", "", 0o777, (7, 8)).owned(
        "workspace/shared/old",
        "",
        0o666,
        (9, 10),
    );
    // The job's user stands in for the owner with the most files in the workspace, which these make root.
    let layer = layer.file("workspace/a", "").file("workspace/b", "");
    let image = Image::busybox().layer(layer).save(&rig.path("image"));
    let session = rig.session(&format!("--image {image}"));
    session.sh("", "echo more >>shared/old; touch shared/new").ok();
    session.cli("snapshot @ changed:v1").ok();
    let script = "cd /workspace; stat -c %u:%g shared shared/old shared/new";
    assert_eq!(rig.sh("--profile dev --image changed:v1", script).ok(), "7:8\n9:10\n1000:1000\n");
}

#[test]
fn an_images_folder_is_renamed_in_place_with_root_and_copied_without() {
    let rig = Rig::under(RUNTIME);
    let layer = Layer::new()
        .owned("workspace/modules/", "", 0o755, (1000, 1000))
        .owned("workspace/modules/a/", "", 0o755, (1000, 1000))
        .owned("workspace/modules/a/index", "module\n", 0o644, (1000, 1000));
    let image = Image::busybox().layer(layer).save(&rig.path("image"));
    for profile in ["strict", "dev"] {
        let session = rig.session(&format!("--profile {profile} --image {image}"));
        // `mv` copies a folder that it cannot rename, and the copy's files have new times.
        let rename = "cd /workspace; before=$(stat -c %z modules/a/index); mv modules old
            mkdir modules; mv old/a modules/b; [ \"$(stat -c %z modules/b/index)\" = \"$before\" ]";
        assert_eq!(session.sh("", rename).exit_code == Some(0), RUNTIME != ROOTLESS);
        let describe = "cd /workspace; find * | sort | xargs; cat modules/b/index";
        let expected = "modules modules/b modules/b/index old\nmodule\n";
        assert_eq!(session.fork().sh("", describe).ok(), expected);
        session.cli("snapshot @ renamed:v1").ok();
        assert_eq!(rig.sh("--image renamed:v1", describe).ok(), expected);
    }
}

#[test]
fn a_build_keeps_its_bases_owners_and_gives_files_new_ones() {
    let rig = Rig::under(RUNTIME);
    rig.configure("[packages]\napt = ['deb http://127.0.0.1:9 ./']");
    rig.give_to_caller("home");
    let run = ["touch /srv/data /made; chown 600:601 /made; chmod 4711 /made"];
    let base = image(&rig).replace("--image ", "");
    rig.write("r.json", json!({"base": base, "run": run}).to_string());
    rig.pinfold("image build r.json --tag made:v1").ok();
    assert_eq!(
        rig.sh("--profile dev --image made:v1", &format!("{DESCRIBE} made")).ok(),
        format!("{DESCRIPTION}made 4711 600:601\n")
    );
}
