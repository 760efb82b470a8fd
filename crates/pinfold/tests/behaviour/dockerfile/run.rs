//! `RUN`: what its command sees, what its layer holds, and what stops it.

use std::fs;

use serde_json::Value;
use tar::EntryType;

use super::{Built, CONTEXT, rig, rootless_rig};
use crate::rig::image::{Image, Layer};
use crate::rig::rootless::ROOTLESS;
use crate::rig::{Ran, Rig};

const PASSWD: &str = "root:x:0:0::/root:/bin/sh\napp:x:500:501::/home/app:/bin/sh\n";
const GROUP: &str = "root:x:0:\napp:x:501:\nextra:x:600:app\n";

/// A rig for root and one for an ordinary user. In each, `FROM system` has users, `/tmp` and some files.
pub(super) fn root_and_rootless() -> impl Iterator<Item = Rig> {
    [rig, rootless_rig].into_iter().map(|make| with_system(make()))
}

pub(super) fn with_system(rig: Rig) -> Rig {
    let layer = Layer::new()
        .folder("etc")
        .file("etc/passwd", PASSWD)
        .file("etc/group", GROUP)
        .file("etc/profile", ". /etc/profile.d/*.sh\n")
        .file("etc/hosts", "the image's own\n")
        .owned("tmp/", "", 0o1777, (0, 0))
        .file("tmp/old", "old\n")
        .folder("run")
        .folder("var")
        .symlink("var/run", "/run")
        .owned("var/tmp/", "", 0o1777, (0, 0))
        .owned("data/", "", 0o750, (500, 501))
        .owned("data/kept", "kept\n", 0o600, (500, 501))
        .owned("data/doomed", "doomed\n", 0o644, (0, 0));
    rig.add_image("system", Image::busybox().layer(layer));
    rig
}

/// What the last `RUN` that was not cached printed.
pub(super) fn printed<'a>(built: &'a Built) -> &'a str {
    &built.steps.iter().flat_map(|step| &step.outcomes).next_back().unwrap().stdout
}

#[test]
fn a_layer_holds_only_what_the_command_changed() {
    for rig in root_and_rootless() {
        let built = rig.build("", "FROM system\nRUN echo new >/new && rm /data/doomed");
        assert_eq!(built.top_layer_paths(), ["data", "data/.wh.doomed", "new"]);
    }
}

#[test]
fn a_command_that_changes_nothing_adds_no_layer() {
    for rig in root_and_rootless() {
        assert_eq!(
            rig.build("", "FROM busybox\nRUN echo 127.0.0.9 a >>/etc/hosts").layers().len(),
            1
        );
    }
}

#[test]
fn a_step_sees_nothing_that_a_job_is_given() {
    let script = "ls -A / /etc | xargs && cat /etc/passwd /etc/group";
    for rig in root_and_rootless() {
        let built = rig.build("", &format!("FROM system\nUSER 1234\nRUN {script}"));
        let files = "/: bin data dev etc proc run sys tmp var \
                     /etc: group hostname hosts passwd profile resolv.conf";
        assert_eq!(printed(&built), format!("{files}\n{PASSWD}{GROUP}"));
    }
}

#[test]
fn the_variables_are_the_dockerfiles_with_path_and_home() {
    for rig in root_and_rootless() {
        let built = rig.build("", "FROM system\nARG A=1\nENV B=2\nRUN [\"env\"]");
        let path = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
        assert_eq!(printed(&built), format!("A=1\nB=2\nHOME=/root\nPATH={path}\n"));
    }
}

#[test]
fn temporary_folders_are_the_images_and_are_kept() {
    for rig in root_and_rootless() {
        let built = rig.build("", "FROM system\nRUN cp /tmp/old /tmp/new && touch /var/tmp/new");
        assert_eq!(built.top_layer_paths(), ["tmp", "tmp/new", "var", "var/tmp", "var/tmp/new"]);
    }
}

#[test]
fn network_files_can_be_written_but_are_never_saved() {
    let dockerfile = "FROM system
RUN echo 11.0.0.1 alias >>/etc/hosts && grep -q localhost /etc/hosts && grep -q alias /etc/hosts \\
    && echo changed >/etc/hostname && sed -i s/name/x/ /etc/resolv.conf && touch /etc/new";
    for rig in root_and_rootless() {
        assert_eq!(rig.build("", dockerfile).top_layer_paths(), ["etc", "etc/new"]);
    }
}

/// It needs neither a network nor a base image, so the cgroup v2 guest can run it as root and as an ordinary user.
fn assert_owners_and_modes_are_true(rig: &Rig) {
    rig.write("context/busybox", fs::read("/bin/busybox").unwrap());
    let dockerfile = r#"FROM scratch
COPY --chmod=755 busybox /bin/busybox
RUN ["/bin/busybox", "--install", "-s", "/bin"]
RUN mkdir -m 2750 /own && touch /own/tool /plain && chown -R 500:600 /own && chmod 4711 /own/tool
USER 500:600
RUN --mount=type=cache,target=/cache,uid=500 touch /own/more /cache/file && stat -c '%a %u %g' /own/tool /plain"#;
    let built = rig.build("--network none", dockerfile);
    assert_eq!(printed(&built), "4711 500 600\n644 0 0\n");
    let layers = built.layers();
    let saved = |path: &str| {
        let entry = layers.iter().flatten().rfind(|entry| entry.path == path).unwrap();
        (entry.mode, entry.owner)
    };
    assert_eq!(saved("own"), (0o2750, (500, 600)));
    assert_eq!(saved("own/tool"), (0o4711, (500, 600)));
    assert_eq!(saved("own/more"), (0o644, (500, 600)));
    assert_eq!(saved("plain"), (0o644, (0, 0)));
}

#[test]
fn owners_and_modes_are_true() {
    assert_owners_and_modes_are_true(&Rig::new());
}

#[test]
fn without_root_owners_and_modes_are_true_too() {
    assert_owners_and_modes_are_true(&Rig::under(ROOTLESS));
}

#[test]
fn file_capabilities_work_in_later_steps_and_in_the_image() {
    let check = "/opt/grep CapEff /proc/self/status";
    let dockerfile = format!(
        "FROM system\nCOPY tools /\n\
         RUN mkdir /opt && cp /bin/busybox /opt/grep && /setcap cap_net_bind_service=ep /opt/grep\n\
         USER app\nRUN {check}"
    );
    for rig in root_and_rootless() {
        let copy = "mkdir -p $0 && cp /sbin/setcap $0 && cp --parents $(ldd /sbin/setcap | grep -o '/[^ ]*') $0";
        rig.host("sh").args(["-c", copy, &format!("{CONTEXT}/tools")]).ok();
        let built = rig.build("", &dockerfile);
        assert_eq!(printed(&built), "CapEff:\t0000000000000400\n");
        assert_eq!(built.sh(check), "CapEff:\t0000000000000400\n");
    }
}

#[test]
fn a_renamed_folder_keeps_its_files_and_owners() {
    for rig in root_and_rootless() {
        let built = rig.build("", "FROM system\nRUN mv /data /moved");
        let script = "test ! -e /data && stat -c '%n %a %u' /moved /moved/*";
        assert_eq!(built.sh(script), "/moved 750 500\n/moved/doomed 644 0\n/moved/kept 600 500\n");
    }
}

#[test]
fn a_folder_that_is_made_again_hides_the_old_files() {
    for rig in root_and_rootless() {
        let built = rig.build(
            "",
            "FROM system\nRUN rm -r /data && mkdir /data && touch /data/new\nRUN ls /data",
        );
        assert_eq!(printed(&built), "new\n");
        assert_eq!(built.top_layer_paths(), ["data", "data/.wh..wh..opq", "data/new"]);
    }
}

#[test]
fn links_and_fifos_are_saved_as_they_are() {
    for rig in root_and_rootless() {
        let built =
            rig.build("", "FROM system\nRUN echo a >/a && ln /a /b && ln -s /none /c && mkfifo /d");
        let layer = built.layers().pop().unwrap();
        let count = |kind| layer.iter().filter(|entry| entry.kind == kind).count();
        let kinds = [EntryType::Regular, EntryType::Link, EntryType::Symlink, EntryType::Fifo];
        assert_eq!(kinds.map(count), [1; 4], "{layer:?}");
    }
}

#[test]
fn a_user_gets_the_ids_and_home_that_docker_gives() {
    let users = [
        ("app", "500 501 600 /home/app"),
        ("app:extra", "500 600 /home/app"),
        ("1234", "1234 0 /"),
    ];
    for rig in root_and_rootless() {
        for (user, expected) in users {
            let script = "echo $(id -u) $(id -G) $HOME $(umask) && test ! -e /home";
            let built = rig.build("", &format!("FROM system\nUSER {user}\nRUN {script}"));
            assert_eq!(printed(&built), format!("{expected} 0022\n"));
        }
    }
}

#[test]
fn an_unknown_user_is_refused_with_its_line() {
    let text = rig().try_build("", "FROM busybox\nUSER nobody\nRUN true").error("unknown-user");
    assert!(text.contains("Dockerfile:3") && text.contains("earlier step"), "{text}");
}

#[test]
fn a_missing_working_folder_is_made_for_root() {
    for rig in root_and_rootless() {
        let built = rig
            .build("", "FROM system\nWORKDIR /var/run/a/b\nRUN rm -r /run/a\nUSER app\nRUN pwd -P");
        assert_eq!(printed(&built), "/run/a/b\n");
        let layer = built.layers().pop().unwrap();
        let folder = layer.iter().find(|entry| entry.path == "run/a/b").unwrap();
        assert_eq!((folder.mode, folder.owner), (0o755, (0, 0)));
    }
}

#[test]
fn a_background_process_ends_before_the_layer_is_made() {
    // The files would differ by more than one line if the loop ran on while they were read.
    let dockerfile = "FROM busybox
RUN (while :; do echo >>/a; echo >>/b; done) & until [ -s /b ]; do :; done; head -c 20000000 /dev/zero >/slow";
    for rig in root_and_rootless() {
        let layer = rig.build("", dockerfile).layers().pop().unwrap();
        let size = |path| layer.iter().find(|entry| entry.path == path).unwrap().contents.len();
        assert!((size("b")..=size("b") + 1).contains(&size("a")));
    }
}

#[test]
fn a_step_is_as_confined_as_a_dev_job() {
    let script = "grep -E '^(CapEff|Seccomp:)' /proc/self/status | cut -f2 | xargs; \
                  ! mount -t tmpfs none /tmp && ! mknod /node c 1 1 && ! unshare -m true \
                  && ! (echo >/dev/.init) && ! (echo x >/proc/sys/kernel/hostname) \
                  && ! grep -E '^ +0 +0 ' /proc/self/uid_map";
    for rig in root_and_rootless() {
        let built = rig.build("", &format!("FROM system\nRUN {script}"));
        assert_eq!(printed(&built), "00000000a00404fb 2\n");
    }
}

/// Builds a step that writes to a cache and then runs `script`, which a limit stops. Gives the step's own error code.
fn stopped_step(rig: &Rig, flags: &str, script: &str) -> String {
    let run = "FROM busybox\nRUN --mount=type=cache,target=/cache";
    let dockerfile = format!("{run} touch /cache/partial; {script}");
    let output = rig.try_build(&format!("--json {flags}"), &dockerfile);
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(!output.status.success() && report["image"].is_null(), "{report}");
    assert_eq!(printed(&rig.build("", &format!("{run} ls /cache"))), "");
    report["steps"][1]["outcomes"][0]["error"]["code"].as_str().unwrap().to_owned()
}

#[test]
fn a_step_that_times_out_saves_nothing() {
    let script = "trap 'exit 0' TERM; sleep 100 & wait";
    assert_eq!(stopped_step(&rig(), "--timeout 1s", script), "timed-out");
}

#[test]
fn a_step_that_runs_out_of_memory_saves_nothing() {
    assert_eq!(stopped_step(&rig(), "--memory 64M", "tail /dev/zero; true"), "out-of-memory");
}

#[test]
fn a_step_that_passes_a_watched_disk_limit_saves_nothing() {
    let script = "head -c 40000000 /dev/zero >/big; true";
    assert_eq!(stopped_step(&rootless_rig(), "--disk 16M", script), "disk-full");
}

#[test]
fn the_disk_limit_covers_the_root_and_the_mounts() {
    let rig = rig();
    for path in ["/big", "/cache/big", "/bind/big"] {
        let mounts = "--mount=type=cache,target=/cache,id=$path --mount=target=/bind,rw"
            .replace("$path", path);
        let dockerfile =
            format!("FROM busybox\nRUN {mounts} dd if=/dev/zero of={path} bs=1M count=40");
        let text = rig.try_build("--disk 16M", &dockerfile).error("build-failed");
        assert!(text.contains("No space left"), "{text}");
    }
}

#[test]
fn the_gates_authority_is_trusted_but_never_saved() {
    const BUNDLE: &str = "etc/ssl/certs/ca-certificates.crt";
    let rig = rig();
    rig.set_secret("key", "a-long-value");
    rig.add_image(
        "trusting",
        Image::busybox().layer(Layer::new().file(BUNDLE, "# the image's own\n")),
    );
    let dockerfile = "FROM trusting
RUN test -n \"$KEY\" && grep -q BEGIN \"$SSL_CERT_FILE\" && chmod -R g+w /etc /usr && chown -h 0 /etc/ssl/certs/*";
    let built = rig.build("--secret KEY=key@ok.test", dockerfile);
    assert_eq!(built.top_layer_paths(), ["etc", "etc/ssl", "etc/ssl/certs", BUNDLE]);
    let layer = built.layers().pop().unwrap();
    let bundle = layer.iter().find(|entry| entry.path == BUNDLE).unwrap();
    assert_eq!(str::from_utf8(&bundle.contents).unwrap().trim(), "# the image's own");
}

#[test]
fn without_subordinate_ids_a_step_is_refused_with_the_cure() {
    let rig = rootless_rig();
    rig.write("user/subuid", "");
    let text = rig.try_build("", "FROM busybox\nRUN true").error("unsupported");
    assert!(text.contains("usermod --add-subuids"), "{text}");
}

#[test]
fn runsc_is_refused() {
    let text = rig().try_build("--runtime runsc", "FROM busybox\nRUN true").error("unsupported");
    assert!(text.contains("another runtime"), "{text}");
}

#[test]
fn a_limit_that_no_step_can_have_is_warned_of_once() {
    let progress = rootless_rig().build("", "FROM busybox\nRUN true\nRUN echo").progress;
    assert_eq!(progress.matches("the memory limit cannot be enforced").count(), 1, "{progress}");
}
