//! `/tmp` and `/var/tmp` are on scratch, open to all, and show what the image has there.

use super::RUNTIME;
use crate::rig::image::{Image, Layer};
use crate::rig::{Ran, Rig};

const KINDS_OF_ROOT: [&str; 3] = ["", "--writable-root", "--profile dev"];

#[test]
fn both_are_open_to_all_and_show_the_images_files() {
    let rig = Rig::under(RUNTIME);
    let layer = Layer::new().file("tmp/seed", "one\n").file("var/tmp/seed", "two\n");
    let image = Image::busybox().layer(layer).save(&rig.path("image"));
    let script = "cat /tmp/seed /var/tmp/seed; touch /tmp/a /var/tmp/b && stat -c %a /tmp /var/tmp";
    for flags in KINDS_OF_ROOT {
        let shown = rig.sh(&format!("--image {image} -u 1000 {flags}"), script).ok();
        assert_eq!(shown, "one\ntwo\n1777\n1777\n", "{flags}");
    }
}

#[test]
fn both_exist_in_an_image_that_has_neither() {
    let rig = Rig::under(RUNTIME);
    let script = "touch /tmp/a /var/tmp/b && stat -c %a /tmp /var/tmp && ls /tmp";
    for image in [rig.busybox(), "host"] {
        for flags in KINDS_OF_ROOT {
            let shown = rig.sh(&format!("--image {image} {flags}"), script).ok();
            assert_eq!(shown, "1777\n1777\na\n", "{image} {flags}");
        }
    }
}

#[test]
fn both_count_towards_the_disk_limit() {
    let rig = Rig::under(RUNTIME);
    let script = "head -c 10M /dev/zero >/tmp/a && head -c 10M /dev/zero >/var/tmp/a";
    for flags in ["--image host", "--image host --profile dev"] {
        rig.sh(&format!("--disk 32M {flags}"), script).ok();
        let outcome = rig.sh(&format!("--disk 16M {flags}"), script);
        if !outcome.stderr.contains("No space left") {
            outcome.error("disk-full");
        }
    }
}

#[test]
fn an_images_link_at_var_tmp_leads_to_a_temporary_folder() {
    let rig = Rig::under(RUNTIME);
    for (name, target) in [("a", "../tmp"), ("b", "/var/volatile/tmp")] {
        let layer = Layer::new().symlink("var/tmp", target);
        let image = Image::busybox().layer(layer).save(&rig.path(name));
        let script = "touch /var/tmp/a && readlink /var/tmp && stat -Lc %a /var/tmp";
        assert_eq!(rig.sh(&format!("--image {image}"), script).ok(), format!("{target}\n1777\n"));
    }
}

#[test]
fn a_bind_or_a_home_can_be_at_inside_or_above_them() {
    let rig = Rig::under(RUNTIME);
    rig.write("data/file", "bound\n");
    for (flags, path) in [
        ("--bind data:/tmp", "/tmp/file"),
        ("--bind data:/var/tmp/a/b", "/var/tmp/a/b/file"),
        ("--bind data:/var", "/var/file"),
        ("--bind data/file:/var/tmp", "/var/tmp"),
    ] {
        assert_eq!(rig.sh(flags, &format!("cat {path}")).ok(), "bound\n", "{flags}");
    }
    for home in ["/tmp", "/var/tmp", "/var/tmp/home"] {
        rig.sh(&format!("-e HOME={home}"), "touch ~/a /tmp/b /var/tmp/c").ok();
    }
}

#[test]
fn a_fork_a_snapshot_and_a_later_start_have_their_files() {
    let rig = Rig::under(RUNTIME);
    let session = rig.session("--image host --keep --disk 16M");
    let listen = "python3 -c 'import socket; socket.socket(socket.AF_UNIX).bind(\"/tmp/socket\")'";
    session.sh("", &format!("echo one >/tmp/a; echo two >/var/tmp/a; {listen}")).ok();
    let script = "cat /tmp/a /var/tmp/a; stat -c %a /tmp";
    let in_copy = format!("{script}; ls /tmp");
    assert_eq!(session.fork().sh("", &in_copy).ok(), "one\ntwo\n1777\na\n");
    session.cli("snapshot @ work:v1").ok();
    assert_eq!(rig.sh("--image work:v1", &in_copy).ok(), "one\ntwo\n1777\na\n");
    session.stop("");
    session.cli("start @").ok();
    assert_eq!(session.sh("", script).ok(), "one\ntwo\n1777\n");
}
