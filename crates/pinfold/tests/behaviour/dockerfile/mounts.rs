//! `RUN --mount`: each type, and where its target leads.

use super::rig;
use super::run::{printed, root_and_rootless, with_system};
use crate::rig::{Ran, Rig};

const SECRET_FLAG: &str = "--secret id=token,src=token";

fn write_secret(rig: &Rig) {
    rig.write("token", "a-long-value");
}

#[test]
fn a_bind_shows_the_context_and_is_read_only() {
    let dockerfile = "FROM busybox
RUN --mount=target=/all --mount=source=sub/file,target=/one cat /all/sub/file /one && ! touch /all/new && ! (echo >/one)";
    for rig in root_and_rootless() {
        rig.write_context(&[("sub/file", "text\n")]);
        assert_eq!(printed(&rig.build("", dockerfile)), "text\ntext\n");
    }
}

#[test]
fn what_is_written_to_a_bind_is_discarded() {
    let mounts = "--mount=target=/all,rw --mount=source=file,target=/one,rw";
    let dockerfile = format!(
        "FROM busybox\nRUN {mounts} echo more | tee -a /all/file /one && cat /all/file /one >/seen\n\
         RUN {mounts} cat /seen /all/file /one"
    );
    for rig in root_and_rootless() {
        rig.write_context(&[("file", "text\n")]);
        let built = rig.build("", &dockerfile);
        assert_eq!(printed(&built), "text\nmore\ntext\nmore\ntext\ntext\n");
        assert_eq!(built.top_layer_paths(), ["seen"]);
        assert_eq!(rig.read("context/file"), "text\n");
    }
}

#[test]
fn a_bind_of_a_stage_has_its_true_owners_and_deletions() {
    let dockerfile = "FROM system AS source
RUN rm /data/doomed && ln -s ../../../data /tmp/link && touch /data/new && chown 7:8 /data/new
FROM busybox
RUN --mount=from=source,source=/tmp/link,target=/m --mount=from=source,source=/data/kept,target=/file \\
    stat -c '%n %a %u %g' /m /m/* /file";
    for rig in root_and_rootless() {
        let expected = "/m 750 500 501\n/m/kept 600 500 501\n/m/new 644 7 8\n/file 600 500 501\n";
        assert_eq!(printed(&rig.build("", dockerfile)), expected);
    }
}

#[test]
fn a_source_that_only_the_host_has_is_missing() {
    let dockerfile = "FROM busybox AS source\nRUN ln -s /usr/lib /link\n\
                      FROM busybox\nRUN --mount=from=source,source=/link,target=/m true";
    rig().try_build("", dockerfile).error("file-not-found");
}

#[test]
fn a_cache_lasts_between_builds_and_stays_out_of_the_image() {
    let run = "FROM system\nRUN --mount=type=cache,target=/root/.cache/tool";
    for rig in root_and_rootless() {
        let fill = "cd /root/.cache/tool && touch a b /new && chown 7:8 a";
        assert_eq!(rig.build("", &format!("{run} {fill}")).top_layer_paths(), ["new"]);
        rig.build("", &format!("{run} rm /root/.cache/tool/b"));
        let built = rig.build("", &format!("{run} cd /root/.cache/tool && stat -c '%n %u %g' *"));
        assert_eq!(printed(&built), "a 7 8\n");
    }
}

#[test]
fn a_failed_step_keeps_what_it_put_in_its_cache() {
    let run = "FROM busybox\nRUN --mount=type=cache,target=/cache";
    let rig = rig();
    rig.try_build("", &format!("{run} touch /cache/fetched && false")).error("build-failed");
    assert_eq!(printed(&rig.build("", &format!("{run} ls /cache"))), "fetched\n");
}

#[test]
fn a_cache_is_known_by_its_id_and_may_be_read_only() {
    let dockerfile = "FROM busybox
RUN --mount=type=cache,id=one,target=/a touch /a/file
RUN --mount=type=cache,id=one,target=/b,ro --mount=type=cache,target=/a ! touch /b/new && find /a /b";
    for rig in root_and_rootless() {
        assert_eq!(printed(&rig.build("", dockerfile)), "/a\n/b\n/b/file\n");
    }
}

#[test]
fn a_cache_has_the_given_owner_and_starts_with_its_source() {
    let dockerfile = "FROM system\nUSER app
RUN --mount=type=cache,target=/own,uid=500,gid=600,mode=0700 --mount=type=cache,target=/seeded,from=system,source=/tmp \\
    touch /own/file && stat -c '%a %u %g' /own && cat /seeded/old";
    for rig in root_and_rootless() {
        assert_eq!(printed(&rig.build("", dockerfile)), "700 500 600\nold\n");
    }
}

#[test]
fn a_cache_keeps_the_owner_that_a_step_gives_it() {
    let run = "RUN --mount=type=cache,target=/cache";
    let dockerfile = format!(
        "FROM system\n{run} chown app /cache\nUSER app\n{run} touch /cache/file && ls /cache"
    );
    for rig in root_and_rootless() {
        assert_eq!(printed(&rig.build("", &dockerfile)), "file\n");
    }
}

/// Two stages each add to a cache that has this `sharing`, and then the last lists it.
fn side_by_side(sharing: &str, script: &str) -> String {
    let run = format!("RUN --mount=type=cache,target=/cache,sharing={sharing}");
    let stage =
        |name| format!("FROM busybox AS {name}\n{run} name={name}; {script}; touch /done\n");
    let last = format!("FROM a\nCOPY --from=b /done /\n{run} cd /cache && grep . *");
    printed(&rig().build("", &[stage("a"), stage("b"), last].concat())).to_owned()
}

#[test]
fn a_locked_cache_has_one_user_at_a_time() {
    let count = "count=$(cat /cache/count); sleep 0.5; echo $((count + 1)) >/cache/count";
    assert_eq!(side_by_side("locked", count), "2\n");
}

#[test]
fn an_unlocked_cache_never_mixes_two_steps_unfinished_writes() {
    let script =
        "echo $name >/cache/first; sleep 0.2; cp /cache/first /cache/copy; echo $name >/cache/last";
    for sharing in ["shared", "private"] {
        let listed = side_by_side(sharing, script);
        let is_whole = |name| listed == format!("copy:{name}\nfirst:{name}\nlast:{name}\n");
        assert!(is_whole("a") || is_whole("b"), "{listed}");
    }
}

#[test]
fn a_tmpfs_is_in_memory_has_its_size_and_is_discarded() {
    let dockerfile = "FROM system\nUSER app
RUN --mount=type=tmpfs,target=/data,size=1m ls /data && stat -fc %T /data && touch /data/new /tmp/new \\
    && ! dd if=/dev/zero of=/data/big bs=1M count=2";
    for rig in root_and_rootless() {
        let built = rig.build("", dockerfile);
        assert_eq!(printed(&built), "tmpfs\n");
        assert_eq!(built.top_layer_paths(), ["tmp", "tmp/new"]);
    }
}

#[test]
fn a_tmpfs_counts_as_memory() {
    let dockerfile = "FROM busybox\nRUN --mount=type=tmpfs,target=/m,size=1g dd if=/dev/zero of=/m/big bs=1M count=200";
    let text = rig().try_build("--memory 64M", dockerfile).error("build-failed");
    assert!(text.contains("out of memory"), "{text}");
}

#[test]
fn a_secret_is_a_read_only_file_in_memory_that_leaves_nothing() {
    let dockerfile = "FROM system
RUN --mount=type=secret,id=token --mount=type=secret,id=token,target=/data/own,uid=500,mode=0440 \\
    cd /run/secrets && stat -c '%s %a %u' token /data/own && stat -fc %T token \\
    && ! chmod 777 token && ! (echo >>token) && ! ln token /linked && ! rm token && touch /new";
    for rig in root_and_rootless() {
        write_secret(&rig);
        let built = rig.build(SECRET_FLAG, dockerfile);
        assert_eq!(printed(&built), "12 400 0\n12 440 500\ntmpfs\n");
        assert_eq!(built.top_layer_paths(), ["new"]);
    }
}

#[test]
fn a_mounts_missing_parent_is_saved_only_if_something_is_left_in_it() {
    let dockerfile = "FROM busybox
RUN --mount=type=tmpfs,target=/a/b/m --mount=type=tmpfs,target=/c/d/m touch /a/file /c/d/file && rm /c/d/file && chown -R 7 /c && chmod 700 /c";
    for rig in root_and_rootless() {
        assert_eq!(rig.build("", dockerfile).top_layer_paths(), ["a", "a/file"]);
    }
}

#[test]
fn a_mount_point_inside_a_cache_is_not_kept_there() {
    let run = "FROM busybox\nRUN --mount=type=cache,target=/cache";
    let rig = rig();
    rig.build(
        "",
        &format!("{run} --mount=type=tmpfs,target=/cache/a/b touch /cache/file /cache/a/b/file"),
    );
    assert_eq!(printed(&rig.build("", &format!("{run} ls /cache"))), "file\n");
}

#[test]
fn mounts_nest_in_any_order_under_every_runtime() {
    let dockerfile = "FROM system\nWORKDIR /app
RUN --mount=type=secret,id=token,target=modules/tmp/deep/token --mount=type=tmpfs,target=modules/tmp \\
    --mount=type=cache,target=modules --mount=target=. --mount=type=secret,id=token,target=/dev/shm/token <<END
#!/bin/sh -e
cat file
wc -c <modules/tmp/deep/token
wc -c </dev/shm/token
touch modules/new modules/tmp/new /new
chown 7:8 /new
touch new || chmod 777 /dev/shm/token || echo read-only
END";
    let check = |rig: &Rig, flags: &str| {
        write_secret(rig);
        rig.write_context(&[("file", "text\n")]);
        let built = rig.build(&format!("{SECRET_FLAG} --no-cache {flags}"), dockerfile);
        assert_eq!(printed(&built), "text\n12\n12\nread-only\n", "{flags}");
        let layer = built.layers().pop().unwrap();
        let entries = Vec::from_iter(layer.iter().map(|entry| (&*entry.path, entry.owner)));
        assert_eq!(entries, [("new", (7, 8))], "{flags}");
    };
    root_and_rootless().for_each(|rig| check(&rig, ""));
    let rig = with_system(rig());
    for runtime in ["runc", "crun"] {
        check(&rig, &format!("--runtime {runtime}"));
    }
}

#[test]
fn a_target_follows_links_without_leaving_the_root() {
    for rig in root_and_rootless() {
        let outside = rig.path("outside").display().to_string();
        rig.write("outside/file", "the host's");
        rig.write_context(&[("file", "text\n")]);
        std::os::unix::fs::symlink("../../../../elsewhere", rig.path("context/up")).unwrap();
        let dockerfile = format!(
            "FROM system\nRUN ln -s {outside} /out\n\
             RUN --mount=source=file,target=/run/a/file --mount=type=tmpfs,target=/var/run/a \
             --mount=source=file,target=/out/new --mount=target=/app --mount=source=file,target=/app/up/file \
             cat /var/run/a/file {outside}/* /elsewhere/file"
        );
        assert_eq!(printed(&rig.build("", &dockerfile)), "text\n".repeat(3));
        assert!(!rig.path("outside/new").exists());
    }
}

#[test]
fn nothing_can_be_mounted_on_the_root_or_the_kernels_folders() {
    let rig = rig();
    rig.write_context(&[("file", "")]);
    for (source, target) in [("/", "/"), ("file", "/dev/.init"), ("/", "/proc/sys"), ("/", "/dev")]
    {
        let dockerfile = format!(
            "FROM busybox\nRUN ln -s {target} /link\nRUN --mount=source={source},target=/link true"
        );
        let text = rig.try_build("", &dockerfile).error("build-failed");
        assert!(text.contains(&format!("nothing can be mounted at {target}")), "{text}");
    }
}

#[test]
fn a_target_of_the_wrong_kind_is_refused() {
    let rig = rig();
    rig.write_context(&[("file", "")]);
    for (mount, problem) in [
        ("type=tmpfs,target=/bin/busybox", "cannot mount a folder"),
        ("source=file,target=/bin", "cannot mount a file"),
        ("type=tmpfs,target=/bin/busybox/below", "not a folder"),
        ("type=tmpfs,target=/loop", "too many links"),
    ] {
        let dockerfile = format!("FROM busybox\nRUN ln -s loop /loop\nRUN --mount={mount} true");
        let text = rig.try_build("", &dockerfile).error("build-failed");
        assert!(text.contains(problem), "{text}");
    }
}

#[test]
fn a_mount_cannot_belong_to_an_id_outside_the_sandbox() {
    let dockerfile = "FROM busybox\nRUN --mount=type=cache,target=/cache,uid=70000 true";
    let text = rig().try_build("", dockerfile).error("build-failed");
    assert!(text.contains("70000:0"), "{text}");
}
