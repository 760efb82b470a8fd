//! Awkward images, as a running job sees them. The image crate's own tests cover unpacking.

use serde_json::json;
use tar::EntryType;

use super::RUNTIME;
use crate::rig::image::{Image, Layer};
use crate::rig::{Ran, Rig, outcome};

fn flags(rig: &Rig, name: &str, image: Image) -> String {
    format!("--image {}", image.save(&rig.path(name)))
}

#[test]
fn whiteouts_opaque_folders_and_usr_merge_links_apply() {
    let rig = Rig::under(RUNTIME);
    let first = Layer::new()
        .file("d/old", "")
        .file("d/sub/old", "")
        .file("a/b/f", "")
        .folder("usr/lib")
        .symlink("lib", "usr/lib");
    let second = Layer::new()
        .folder("d")
        .file("d/new", "")
        .file("d/.wh..wh..opq", "")
        .file(".wh.a", "")
        .file("lib/x", "");
    let image =
        Image::busybox().layer(first).layer(second).layer(Layer::new().folder("a").folder("a/b"));
    let listing = rig
        .sh(
            &flags(&rig, "image", image),
            "cd /; find a d usr | xargs; readlink lib; ls -A | grep -c wh; true",
        )
        .ok();
    assert_eq!(listing, "a a/b d d/new usr usr/lib usr/lib/x\nusr/lib\n0\n");
}

#[test]
fn parents_with_no_entry_are_readable_whatever_the_umask() {
    let rig = Rig::under(RUNTIME);
    let layer = Layer::new().file("p/q/f", "x").link(EntryType::Link, "r/s/g", "p/q/f");
    let image = Image::busybox().layer(layer).save(&rig.path("image"));
    let line = format!(
        "umask 077; ${{RUN%% --image*}} --image {image} -- sh -c 'cat /p/q/f /r/s/g; stat -c %a / /p /r/s /etc; umask'"
    );
    assert_eq!(rig.shell(&line).ok(), "xx755\n755\n755\n755\n0022\n");
}

#[test]
fn many_layers_mount_from_a_long_state_path() {
    let rig = Rig::under(RUNTIME);
    let image = (1..=127).fold(Image::busybox(), |image, n| {
        image.layer(Layer::new().file(&format!("f{n}"), "").file("top", n.to_string()))
    });
    let mut command = rig.command(
        &format!("--json {}", flags(&rig, "image", image)),
        &["sh", "-c", "ls /f* | wc -l; cat /top"],
    );
    let home = rig.path(&format!("{0}/{0}", "long, with: odd\\ characters ".repeat(8)));
    assert_eq!(outcome(command.env("PINFOLD_HOME", home)).ok(), "127\n127");
}

#[test]
fn links_and_files_at_mount_points_are_overridden() {
    let rig = Rig::under(RUNTIME);
    let layer = Layer::new()
        .symlink("etc/resolv.conf", "/run/none/resolv.conf")
        .symlink("etc/hosts", "/proc/1/environ")
        .symlink("proc", "/bin")
        .symlink("workspace", "../../..")
        .file("tmp", "")
        .file("dev", "");
    let script =
        "cat /etc/resolv.conf; hostname -i; touch /tmp/a /workspace/a; test -e /proc/self/status";
    for flags in [flags(&rig, "image", Image::busybox().layer(layer)), String::new()] {
        assert_eq!(rig.sh(&flags, script).ok(), "nameserver 198.18.0.1\n127.0.0.1\n");
    }
}

#[test]
fn null_or_absent_configuration_runs_an_explicit_command() {
    let rig = Rig::under(RUNTIME);
    let nulls =
        json!({"Env": null, "Cmd": null, "Entrypoint": null, "Labels": null, "Volumes": null});
    for (name, image) in [
        ("absent", Image::busybox()),
        ("null", Image::busybox().config(json!(null))),
        ("fields", Image::busybox().config(nulls)),
    ] {
        let flags = flags(&rig, name, image);
        assert!(rig.sh(&flags, "echo $PATH").ok().ends_with(":/bin\n"));
        rig.exec(&flags, &[]).error("no-command");
    }
}

#[test]
fn a_command_replaces_both_entrypoint_and_cmd() {
    let rig = Rig::under(RUNTIME);
    let config = json!({
        "Entrypoint": ["sh", "-c"], "Cmd": ["echo $PWD $A $B $COWBOY_NETWORK_POLICY"], "WorkingDir": "/bin",
        "Env": ["A=image", "B=image", "COWBOY_NETWORK_POLICY=forged"],
    });
    let flags = flags(&rig, "image", Image::busybox().config(config));
    assert_eq!(rig.exec(&format!("{flags} -e B=job"), &[]).ok(), "/bin image job none\n");
    assert_eq!(rig.exec(&flags, &["pwd"]).ok(), "/workspace\n");
}

#[test]
fn a_named_user_gets_its_groups() {
    let rig = Rig::under(RUNTIME);
    let image = |user: &str| {
        let layer = Layer::new()
            .file("etc/passwd", "root:x:0:0::/root:/bin/sh\napp:x:500:501::/home/app:/bin/sh\n")
            .file("etc/group", "app:x:501:\nextra:x:600:app\n")
            .owned("shared", "shared\n", 0o640, (0, 600))
            .owned("private", "private\n", 0o640, (0, 0));
        flags(&rig, user, Image::busybox().layer(layer).config(json!({"User": user})))
    };
    let seen = rig.sh(&image("app"), "id; cat /shared; ! cat /private").ok();
    assert_eq!(seen, "uid=500(app) gid=501(app) groups=600(extra)\nshared\n");
    assert_eq!(rig.sh(&image("root"), "id -u").ok(), "1000\n");
    assert!(rig.sh(&image("ghost"), "true").error("unknown-user").contains("ghost"));
}

#[test]
fn an_images_links_cannot_move_one_bind_out_of_another() {
    let rig = Rig::under(RUNTIME);
    rig.write("repo/.git/config", "kept\n");
    let layer = Layer::new().symlink("src", "/x").folder("x").symlink("x/.git", "/y");
    let image = flags(&rig, "image", Image::busybox().layer(layer));
    let binds = format!("{image} --bind repo:/src:rw --bind repo/.git:/src/.git");
    let script = "touch /src/new; echo changed >/src/.git/config; cat /src/.git/config";
    assert_eq!((rig.sh(&binds, script).ok(), rig.read("repo/new")), ("kept\n".into(), "".into()));
}

#[test]
fn no_home_or_path_makes_work_for_the_host() {
    let rig = Rig::under(RUNTIME);
    let astray = rig.sh("--image host -e HOME=/x/../etc/localtime/home", "");
    assert!(astray.error("invalid-job").contains("not a folder"));
    let deep = rig.sh(&format!("-e HOME={}", "/a".repeat(100)), "");
    assert!(deep.error("invalid-job").contains("folders down"));
    let long = rig.sh(&format!("-e PATH={}/bin", ":".repeat(2000)), "");
    assert!(long.error("invalid-job").contains("PATH"));
}
