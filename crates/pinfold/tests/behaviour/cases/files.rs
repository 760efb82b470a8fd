//! Binds, the writable root and the working folder.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};

use super::RUNTIME;
use crate::rig::image::{Image, Layer};
use crate::rig::{Ran, Rig, is_root};

#[test]
fn a_bind_is_read_only_unless_asked() {
    let rig = Rig::under(RUNTIME);
    rig.write("data/private", "mine\n");
    fs::set_permissions(rig.path("data/private"), fs::Permissions::from_mode(0o600)).unwrap();
    let flags = "--bind data:/new/place --bind data/private:/workspace/a/file";
    let outcome = rig.sh(
        flags,
        "cat /new/place/private a/file; touch a/sibling && ! touch /new/place/x && ! echo >>a/file",
    );
    assert_eq!(outcome.stderr.matches("Read-only").count(), 2);
    assert_eq!(outcome.ok(), "mine\nmine\n");
    assert!(rig.sh("--bind missing:/x", "true").error("io").contains("missing"));
}

#[test]
fn files_written_to_a_bind_belong_to_its_owner() {
    let rig = Rig::under(RUNTIME);
    fs::create_dir(rig.path("out")).unwrap();
    chown(rig.path("out"), Some(1234), Some(5678)).unwrap();
    rig.sh("--bind out:/workspace:rw", "mkdir a; echo made >a/b").ok();
    assert_eq!(rig.read("out/a/b"), "made\n");
    let metadata = fs::metadata(rig.path("out/a/b")).unwrap();
    assert_eq!((metadata.uid(), metadata.gid()), (1234, 5678));
}

#[test]
fn a_writable_root_lasts_for_one_job() {
    let rig = Rig::under(RUNTIME);
    let script = "test -e /bin/yes && ! test -e /new && rm /bin/yes && mkdir /new && echo x >>/etc/hosts && touch ~/a a";
    for _ in 0..2 {
        rig.sh("--writable-root --allow-root", script).ok();
    }
    rig.sh("--writable-root", "touch a ~/a && ! touch /new").ok();
}

#[test]
fn the_images_workspace_and_home_stay_visible_and_become_writable() {
    let rig = Rig::under(RUNTIME);
    let layer = Layer::new()
        .file("etc/passwd", "app:x:500:500::/home/app:/bin/sh")
        .symlink("home", "var/home")
        .owned("var/home/app/.profile", "dotfile\n", 0o600, (500, 500))
        .file("workspace/code", "code\n");
    let image = Image::busybox().layer(layer).save(&rig.path("image"));
    let script = "echo more >>~/.profile && touch new && cat ~/.profile code && readlink /home";
    assert_eq!(
        rig.sh(&format!("--image {image} -u app"), script).ok(),
        "dotfile\nmore\ncode\nvar/home\n"
    );
}

#[test]
fn the_working_folder_is_made_where_it_can_be() {
    let rig = Rig::under(RUNTIME);
    for (flags, expected) in
        [("", "/workspace\n"), ("-w /bin", "/bin\n"), ("-w /workspace/a/b", "/workspace/a/b\n")]
    {
        assert_eq!(rig.exec(flags, &["pwd"]).ok(), expected);
    }
    let outcome = rig.exec("-w /missing", &["pwd"]);
    assert_eq!(outcome.evidence, ["refused:invalid-job"]);
}

#[test]
fn a_binds_owner_is_not_hindered_by_other_owners() {
    let rig = Rig::under(RUNTIME);
    for (name, uid) in [("a/mine", 0), ("a/theirs", 77), ("b/file", 0)] {
        rig.write(name, "");
        chown(rig.path(name), Some(uid), Some(88)).unwrap();
    }
    let script = "echo x >>mine && ! echo x >>theirs && rm -f theirs && ls x/y";
    assert_eq!(rig.sh("--bind a:/workspace:rw --bind b:/workspace/x/y", script).ok(), "file\n");
}

#[test]
fn the_job_folder_is_scratch_that_takes_input_and_output() {
    let rig = Rig::under(RUNTIME);
    rig.write("job.json", "input\n");
    let script = "cp /job/job.json /job/result.json && cat /job/result.json && ! head -c 9000000 /dev/zero >/job/big";
    for flags in ["", "--writable-root"] {
        let flags = format!("{flags} --disk 8M --bind job.json:/job/job.json");
        let outcome = rig.sh(&flags, script);
        assert_eq!(outcome.stdout, "input\n");
        // An ordinary user's limit is watched, so passing it ends the job.
        if is_root() {
            outcome.ok();
        } else {
            outcome.error("disk-full");
        }
    }
}

#[test]
fn a_file_of_the_image_or_a_bind_keeps_its_place_at_job() {
    let rig = Rig::under(RUNTIME);
    let image =
        Image::busybox().layer(Layer::new().file("job", "image\n")).save(&rig.path("image"));
    assert_eq!(rig.sh(&format!("--image {image}"), "cat /job").ok(), "image\n");
    rig.write("file", "bound\n");
    assert_eq!(rig.sh("--bind file:/job --bind file:/mnt", "cat /job /mnt").ok(), "bound\nbound\n");
}

#[test]
fn the_folder_for_volumes_exists_without_one() {
    assert_eq!(Rig::under(RUNTIME).sh("", "ls -A /mnt/volumes").ok(), "");
}

#[test]
fn a_setuid_file_cannot_be_bound_for_writing() {
    let rig = Rig::under(RUNTIME);
    rig.write("program", "");
    fs::set_permissions(rig.path("program"), fs::Permissions::from_mode(0o4755)).unwrap();
    assert!(rig.sh("--bind program:/program:rw", "true").error("invalid-job").contains("setuid"));
    rig.sh("--bind program:/program", "true").ok();
}
