//! `COPY`, `ADD` and `WORKDIR`, as a sandbox sees their files. Each test runs as root and as an ordinary user.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use tar::EntryType;

use super::{rig, rootless_rig};
use crate::rig::image::{Image, Layer};
use crate::rig::{Ran, Rig};

macro_rules! with_and_without_root {
    ($($test:ident),* $(,)?) => {
        mod with_root {
            $(#[test] fn $test() { super::$test(super::rig()) })*
        }
        mod without_root {
            $(#[test] fn $test() { super::$test(super::rootless_rig()) })*
        }
    };
}

with_and_without_root!(
    the_contexts_files_keep_all_but_their_owner,
    a_stages_files_keep_their_owners_setuid_bits_and_capabilities,
    chown_and_workdir_use_the_stages_accounts,
    a_destination_is_resolved_in_the_image_and_never_on_the_host,
    link_makes_a_layer_without_looking_below,
    add_unpacks_each_kind_of_archive,
    an_archive_merges_with_the_image,
    add_fetches_a_url_without_unpacking_it,
    files_under_dev_are_hidden_by_the_sandboxs_own,
    a_whiteout_in_the_context_deletes_nothing,
    a_copy_over_the_host_keeps_its_folders_modes,
    a_copy_that_the_host_would_hide_is_refused,
);

/// Makes `FROM base` work. It has the user `app`, whose home is private, and `/lib` as a link.
fn add_base(rig: &Rig) {
    let layer = Layer::new()
        .folder("etc")
        .file("etc/passwd", "root:x:0:0::/root:/bin/sh\napp:x:500:501::/home:/bin/sh\n")
        .file("etc/group", "root:x:0:\nstaff:x:50:\n")
        .owned("home/", "", 0o700, (500, 501))
        .folder("usr/lib")
        .file("usr/lib/old", "old")
        .symlink("lib", "usr/lib");
    rig.add_image("base", Image::busybox().layer(layer));
}

/// Runs a shell line in the context's folder, on the host.
fn prepare(rig: &Rig, script: &str) {
    fs::create_dir_all(rig.path("context")).unwrap();
    rig.host("sh").args(["-ec", &format!("cd context; umask 022; {script}")]).ok();
    rig.give_to_caller("context");
}

fn the_contexts_files_keep_all_but_their_owner(rig: Rig) {
    rig.write_context(&[("s/sparse", "")]);
    let sparse = File::options().write(true).open(rig.path("context/s/sparse")).unwrap();
    sparse.write_all_at(b"end", 64 << 20).unwrap();
    prepare(
        &rig,
        "cd s; mkdir -m 750 d; echo a > d/a; chmod 751 d/a; ln d/a hard; ln -s /none soft; mkfifo pipe
         touch -d @1000 d/a d; chown -R 77:77 .",
    );
    let built = rig.build("", "FROM busybox\nCOPY s /s");
    let seen = built.sh(
        "cd /s; stat -c '%n %a %u:%g %Y' d d/a; stat -c %h hard; readlink soft; stat -c %F pipe
         tail -c 3 sparse; test $(stat -c %b sparse) -lt 4096",
    );
    assert_eq!(seen, "d 750 0:0 1000\nd/a 751 0:0 1000\n2\n/none\nfifo\nend");
}

fn a_stages_files_keep_their_owners_setuid_bits_and_capabilities(rig: Rig) {
    const NET_BIND_SERVICE: u32 = 1 << 10;
    let layer = Layer::new()
        .folder("s")
        .owned("s/closed/", "", 0o000, (7, 8))
        .owned("s/closed/setuid", "", 0o6711, (9, 10))
        .with_capabilities(NET_BIND_SERVICE)
        .owned("s/grep", fs::read("/bin/busybox").unwrap(), 0o755, (0, 0));
    rig.add_image("source", Image::default().layer(layer));
    let built = rig.build(
        "",
        "FROM busybox\nCOPY --from=source /s /s\nRUN stat -c '%a %u:%g' /s/closed /s/closed/setuid > /stat\nUSER 5",
    );
    let seen = built.sh("cat /stat; /s/grep CapEff /proc/self/status");
    assert_eq!(seen, format!("0 7:8\n6711 9:10\nCapEff:\t{NET_BIND_SERVICE:016x}\n"));
}

fn chown_and_workdir_use_the_stages_accounts(rig: Rig) {
    add_base(&rig);
    rig.write_context(&[("a", "a")]);
    let built = rig.build(
        "",
        "FROM base\nCOPY --chown=app:staff --chmod=u+s,go-r a /home/new/\nUSER app\nWORKDIR /usr/work\nCOPY a .",
    );
    let seen =
        built.sh("stat -c '%a %u:%g' /home /home/new /home/new/a /usr /usr/work /usr/work/a");
    assert_eq!(seen, "700 500:501\n755 500:50\n4600 500:50\n755 0:0\n755 500:501\n644 0:0\n");
}

fn a_destination_is_resolved_in_the_image_and_never_on_the_host(rig: Rig) {
    rig.write("outside/a", "host");
    rig.give_to_caller("outside");
    let outside = rig.path("outside").display().to_string();
    rig.add_image("linked", Image::busybox().layer(Layer::new().symlink("link", &outside)));
    rig.write_context(&[("a", "image")]);
    let layer = rig.build("", "FROM linked\nCOPY a /link/").layers().pop().unwrap();
    let copied = layer.iter().find(|entry| entry.kind == EntryType::Regular).unwrap();
    assert_eq!(format!("/{}", copied.path), format!("{outside}/a"));
    assert_eq!(rig.read("outside/a"), "host");
}

fn a_copy_over_the_host_keeps_its_folders_modes(rig: Rig) {
    rig.session("--image host").cli("snapshot @ mine").ok();
    rig.write_context(&[("a", "a")]);
    let dockerfile = "FROM mine\nWORKDIR /usr/bin\nCOPY --chown=5 a /root/\nCOPY --chown=5 a /etc/\n\
        RUN stat -c '%a %u' /root /etc /etc/a >/seen";
    assert_eq!(rig.build("", dockerfile).sh("cat /seen"), "700 0\n755 0\n644 5\n");
}

fn a_copy_that_the_host_would_hide_is_refused(rig: Rig) {
    rig.session("--image host").cli("snapshot @ mine").ok();
    rig.write_context(&[("a", "a")]);
    for words in ["a /bin/", "a /usr/local/bin/a", "--link a /usr/"] {
        let error = rig.try_build("", &format!("FROM mine\nCOPY {words}")).error("file-conflict");
        assert!(error.contains("lies over `host`"), "{error}");
    }
}

fn link_makes_a_layer_without_looking_below(rig: Rig) {
    add_base(&rig);
    rig.write_context(&[("a", "a")]);
    let built = rig.build("", "FROM base\nCOPY --link --chown=app a /lib/");
    assert_eq!(
        built.sh("stat -c '%F %u' /lib; ls /lib /usr/lib"),
        "directory 500\n/lib:\na\n\n/usr/lib:\nold\n"
    );
}

fn add_unpacks_each_kind_of_archive(rig: Rig) {
    prepare(
        &rig,
        "for kind in cat gzip xz; do
             echo $kind > $kind.txt; tar -c --owner=5 --group=6 $kind.txt | $kind > $kind.bin
         done
         echo text | gzip > text.bin",
    );
    let built = rig.build("", "FROM busybox\nADD *.bin /d/");
    let seen = built.sh("cd /d; stat -c '%n %u:%g' *; cat xz.txt; zcat text.bin");
    assert_eq!(seen, "cat.txt 5:6\ngzip.txt 5:6\ntext.bin 0:0\nxz.txt 5:6\nxz\ntext\n");
}

fn an_archive_merges_with_the_image(rig: Rig) {
    add_base(&rig);
    prepare(
        &rig,
        "mkdir lib; touch lib/new home; ln lib/new lib/same; tar -cf a.tar lib home -C /dev null",
    );
    let built = rig.build("", "FROM base\nADD a.tar /");
    let seen =
        built.sh("readlink /lib; ls /usr/lib; stat -c %h /lib/new; test -f /home; test ! -e /null");
    assert_eq!(seen, "usr/lib\nnew\nold\nsame\n2\n");
}

fn add_fetches_a_url_without_unpacking_it(rig: Rig) {
    prepare(&rig, "mkdir -p ../www; touch a; tar -cf ../www/a.tar a");
    let built = rig.build(
        "",
        "FROM busybox\nADD http://ok.test/a.tar /d/\nADD --unpack=true http://ok.test/a.tar /e",
    );
    assert_eq!(built.sh("stat -c '%n %a %u:%g' /d/* /e/*"), "/d/a.tar 600 0:0\n/e/a 644 0:0\n");
}

fn files_under_dev_are_hidden_by_the_sandboxs_own(rig: Rig) {
    rig.write_context(&[("s/dev/zero", "file"), ("s/proc/version", "file")]);
    let built = rig.build("", "FROM busybox\nCOPY s /");
    assert_eq!(built.top_layer_paths(), ["dev", "dev/zero", "proc", "proc/version"]);
    assert_eq!(built.sh("test -c /dev/zero && head -c 5 /proc/version"), "Linux");
}

fn a_whiteout_in_the_context_deletes_nothing(rig: Rig) {
    rig.write_context(&[("s/.wh.sh", "")]);
    let message = rig.try_build("", "FROM busybox\nCOPY s /bin").error("unsupported");
    assert!(message.contains("/bin/.wh.sh"), "{message}");
}

/// No machine opens and hashes 2,000 files in under a millisecond.
#[test]
fn a_cached_step_reports_the_time_that_reading_its_files_took() {
    let rig = rig();
    prepare(&rig, "seq 2000 | split -l 1 -a 3");
    let dockerfile = "FROM busybox\nCOPY . /app\nRUN --mount=target=/context true";
    rig.build("", dockerfile);
    let again = rig.build("", dockerfile);
    assert_eq!(again.cached().len(), 2);
    assert!(!again.progress.contains("cached in 0 ms"), "{}", again.progress);
}
