//! A command gets what a login would give it: its `PATH`, the programs there, and a terminal in UTF-8.

use serde_json::json;

use super::RUNTIME;
use crate::rig::image::{Image, Layer, fixture};
use crate::rig::rootless::ROOTLESS;
use crate::rig::{Ran, Rig, is_root, outcome};

const IMAGE_PATH: &str = "/opt/go/bin:/bin";
/// Like Alpine's.
const PROFILE_WITH_SCRIPTS: &str =
    "export PATH=/usr/bin:/bin\nfor script in /etc/profile.d/*.sh; do . $script; done\n";

fn image_with(rig: &Rig, name: &str, layer: Layer) -> String {
    let config = json!({"Env": [format!("PATH={IMAGE_PATH}")]});
    Image::busybox().layer(layer).config(config).save(&rig.path(name))
}

#[test]
fn the_images_path_holds_under_any_profile_script() {
    let rig = Rig::under(RUNTIME);
    let profile = |text| Layer::new().file("etc/profile", text);
    for (name, layer, added) in [
        ("none", Layer::new(), ""),
        ("no-folder", profile(PROFILE_WITH_SCRIPTS), ""),
        ("adds", profile(PROFILE_WITH_SCRIPTS).file("etc/profile.d/a.sh", "PATH=$PATH:/a"), ":/a"),
        ("no-scripts", profile("# See profile.d\nPATH=/bin"), ""),
        ("only-adds", profile("PATH=$PATH:/b"), ":/b"),
    ] {
        let flags = format!("--image {}", image_with(&rig, name, layer));
        let seen = rig.exec(&flags, &["sh", "-lc", "echo $PATH"]).ok();
        assert_eq!(seen, format!("{IMAGE_PATH}{added}\n"), "{name}");
    }
}

#[test]
fn the_callers_path_holds_in_debians_shells_for_any_user_and_is_never_code() {
    let rig = Rig::under(RUNTIME);
    let flags = format!("--profile dev --image {} -e PATH=/session:/bin", fixture("debian"));
    let session = rig.session(&flags);
    let odd_path = "/a b:$(echo run)`echo run`'\";\n*:/bin";
    for (user, shell) in [("root", "bash"), ("nobody", "bash"), ("nobody", "sh")] {
        let path_under = |flags: &[&str]| {
            let mut command = session.cli(&format!("exec @ --json -u {user}"));
            outcome(command.args(flags).args(["--", shell, "-lc", "printf %s \"$PATH\""])).ok()
        };
        assert_eq!(path_under(&[]), "/session:/bin");
        assert_eq!(path_under(&["-e", &format!("PATH={odd_path}")]), odd_path);
    }
}

#[test]
fn the_script_that_keeps_the_path_is_in_no_snapshot() {
    let rig = Rig::under(RUNTIME);
    let image = image_with(&rig, "image", Layer::new().file("etc/profile", PROFILE_WITH_SCRIPTS));
    let session = rig.session(&format!("--profile dev --image {image}"));
    session.sh("", "echo PATH=\\$PATH:/own >/etc/profile.d/own.sh").ok();
    session.cli("snapshot @ saved").ok();
    let seen = rig.exec("--image saved", &["sh", "-lc", "echo $PATH"]).ok();
    assert_eq!(seen, format!("{IMAGE_PATH}:/own\n"));
    let scripts = rig.shell("find home/images -path '*/profile.d/*' -printf '%f\\n'").ok();
    assert_eq!(scripts, "own.sh\n");
}

#[test]
fn a_program_in_roots_home_needs_root() {
    let rig = Rig::under(RUNTIME);
    let layer = Layer::new().owned("root/", "", 0o700, (0, 0)).folder("root/bin").owned(
        "root/bin/tool",
        "#!/bin/sh\necho ran",
        0o755,
        (0, 0),
    );
    let config = json!({"Env": ["PATH=/root/bin:/bin"]});
    let flags = format!(
        "--image {}",
        Image::busybox().layer(layer).config(config).save(&rig.path("image"))
    );
    assert_eq!(rig.exec(&format!("{flags} --profile dev"), &["tool"]).ok(), "ran\n");
    rig.exec(&flags, &["absent"]).error("command-not-found");
    // Without root, a strict sandbox's one user owns every file.
    if is_root() && RUNTIME != ROOTLESS {
        for program in ["tool", "/root/bin/tool"] {
            let refusal = rig.exec(&flags, &[program]).error("command-not-executable");
            assert!(refusal.contains("permission to reach \"/root/bin/tool\""), "{refusal}");
            assert!(refusal.contains("--profile dev"), "{refusal}");
        }
    }

    let session = rig.session(&format!("{flags} --profile dev"));
    session.sh("", "cp /root/bin/tool /root/bin/later").ok();
    let as_user =
        |program| outcome(&mut session.cli(&format!("exec @ --json -u 500 -- {program}")));
    as_user("later").error("command-not-executable");
    as_user("absent").error("command-not-found");
}

#[test]
fn a_terminal_is_in_utf8_unless_the_image_or_the_job_says_otherwise() {
    let rig = Rig::under(RUNTIME);
    let script = "echo ${LANG-unset} $(stty -a | grep -o -- '-*iutf8')";
    let session = rig.session("");
    assert_eq!(session.sh("-t", script).ok(), "C.UTF-8 iutf8\r\n");
    assert_eq!(session.sh("-t -e LANG=de_DE.utf8", script).ok(), "de_DE.utf8 iutf8\r\n");
    assert_eq!(session.sh("-t -e LC_ALL=C", script).ok(), "C.UTF-8 -iutf8\r\n");
    assert_eq!(session.sh("", "echo ${LANG-unset}").ok(), "unset\n");
    let image = Image::busybox().config(json!({"Env": ["LANG=C"]})).save(&rig.path("image"));
    assert_eq!(rig.sh(&format!("-t --image {image}"), script).ok(), "C -iutf8\r\n");
}

#[test]
fn debians_locale_is_utf8_on_a_terminal() {
    let flags = format!("-t --image {}", fixture("debian"));
    assert_eq!(Rig::under(RUNTIME).exec(&flags, &["locale", "charmap"]).ok(), "UTF-8\r\n");
}

#[test]
fn the_hosts_programs_reach_their_settings_but_no_login() {
    let script = "
import glob, os, sitecustomize
links = glob.glob('/usr/lib/python3*/sitecustomize.py') + glob.glob('/usr/lib/jvm/*/conf/*.properties')
links += glob.glob('/usr/share/locale/locale.alias') + glob.glob('/usr/share/zoneinfo/localtime')
print([link for link in links if not os.path.exists(link)])
print(glob.glob('/etc/maven/settings*'), os.path.exists('/usr/lib/ssl/private'), os.path.getsize('/etc/environment'))";
    assert_eq!(Rig::under(RUNTIME).python("", script).ok(), "[]\n[] False 0\n");
}

#[test]
fn a_snapshot_of_host_keeps_its_own_settings() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("--profile dev --image host");
    session.sh("", "echo A=1 >/etc/environment; ln -sf /elsewhere /etc/localtime").ok();
    session.cli("snapshot @ saved").ok();
    let seen = rig.sh("--image saved", "cat /etc/environment; readlink /etc/localtime").ok();
    assert_eq!(seen, "A=1\n/elsewhere\n");
}
