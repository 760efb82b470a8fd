//! The Dockerfile language, where it takes a real base image or a real `RUN` to show it.

use serde_json::json;

use super::{rig, rootless_rig};
use crate::rig::image::Image;
use crate::rig::{Ran, Rig};

#[test]
fn the_configuration_builds_on_the_bases() {
    let rig = rig();
    let base = json!({
        "Env": ["A=1", "B=2"], "Cmd": ["old"], "WorkingDir": "/base", "Labels": {"kept": "1"},
        "ExposedPorts": {"22/tcp": {}}, "Shell": ["/bin/sh", "-ec"], "StopTimeout": 7, "Volumes": null,
    });
    rig.add_image("parent", Image::busybox().config(base));
    let dockerfile = "FROM parent\nMAINTAINER me\nENV C=$B A=3 PATH=/bin\nWORKDIR app\nLABEL new=$A\n\
        EXPOSE 53/udp\nVOLUME /data\nUSER 5:6\nSTOPSIGNAL SIGINT\nENTRYPOINT serve\n\
        HEALTHCHECK --interval=2s CMD true\nONBUILD RUN make";
    let config = rig.build("", dockerfile).config();
    let expected = json!({
        "Env": ["A=3", "B=2", "PATH=/bin", "C=2"], "WorkingDir": "/base/app", "Labels": {"kept": "1", "new": "3"},
        "ExposedPorts": {"22/tcp": {}, "53/udp": {}}, "Shell": ["/bin/sh", "-ec"], "StopTimeout": 7,
        "Volumes": {"/data": {}}, "User": "5:6", "StopSignal": "SIGINT", "Entrypoint": ["/bin/sh", "-ec", "serve"],
        "Healthcheck": {"Test": ["CMD-SHELL", "true"], "Interval": 2_000_000_000}, "OnBuild": ["RUN make"],
    });
    assert_eq!(config["config"], expected);
    assert_eq!(config["author"], "me");
}

#[test]
fn an_arg_overrides_the_bases_variable_only_during_the_build() {
    let rig = rig();
    rig.add_image("parent", Image::busybox().config(json!({"Env": ["VERSION=3.12.4"]})));
    let built =
        rig.build("--build-arg VERSION=3.12", "FROM parent\nARG VERSION\nRUN echo $VERSION >/seen");
    assert_eq!(built.sh("cat /seen; echo $VERSION"), "3.12\n3.12.4\n");
}

#[test]
fn a_build_args_value_is_in_neither_the_progress_nor_the_configuration() {
    let rig = rig();
    let dockerfile = "FROM busybox\nARG TOKEN\nRUN test ${#TOKEN} = 7";
    let built = rig.build("--build-arg TOKEN=hunter2 --build-arg TYPO=hunter2", dockerfile);
    assert!(built.progress.contains("TYPO is not used"), "{}", built.progress);
    assert!(!format!("{}{}", built.progress, built.config()).contains("hunter2"));
}

#[test]
fn a_built_images_triggers_run_once_in_the_next_build() {
    let rig = rig();
    let parent =
        "FROM busybox\nONBUILD COPY --from=files note /\nONBUILD RUN <<EOF\ncat /note >>/log\nEOF";
    rig.build("--tag parent", parent);
    rig.write_context(&[("note", "trigger\n")]);
    let child =
        "FROM scratch AS files\nCOPY note /\nFROM parent AS child\nRUN echo own >>/log\nFROM child";
    let built = rig.build("", child);
    assert_eq!(built.sh("cat /log"), "trigger\nown\n");
    assert_eq!(built.config()["config"].get("OnBuild"), None);
}

#[test]
fn a_bases_unsupported_trigger_fails_the_build() {
    let rig = rig();
    rig.add_image(
        "parent",
        Image::busybox().config(json!({"OnBuild": ["RUN --network=host true"]})),
    );
    let error = rig.try_build("", "# A comment\nFROM parent").error("unsupported");
    assert!(
        error.contains("Dockerfile:2: in the base's trigger `ONBUILD RUN --network=host"),
        "{error}"
    );
}

#[test]
fn a_mistake_is_reported_before_any_step_runs() {
    let output = rig().try_build("", "FROM busybox\nRUN echo ra''n\n\nCOPY --chwon=1 a b");
    assert!(!String::from_utf8_lossy(&output.stderr).contains("ran"));
    let error = output.error("invalid-dockerfile");
    assert!(error.contains("Dockerfile:4: ") && error.contains("`--chown`?"), "{error}");
}

#[test]
fn a_target_needs_only_its_own_stages() {
    let dockerfile = "FROM busybox AS broken\nRUN false\nFROM busybox AS wanted\nRUN echo 1 >/a\n\
        FROM missing.invalid/image\nCOPY --from=broken /a /a";
    assert_eq!(rig().build("--target wanted", dockerfile).executed(), ["RUN echo 1 >/a"]);
}

#[test]
fn a_cached_image_can_be_named_by_its_digest() {
    let rig = rig();
    let digest = rig.build("", "FROM busybox\nRUN echo 1 >/a").digest;
    let built = rig.build("", &format!("FROM {digest}\nCOPY --from={digest} /a /b"));
    assert_eq!(built.sh("cat /a /b"), "1\n1\n");
}

fn heredocs_run(rig: Rig) {
    let dockerfile = r#"FROM busybox
ARG WHO=world
RUN <<EOF
mkdir -m 777 /out
echo "lone $WHO" >/out/1
EOF
RUN cat <<A >/out/2 && cat <<-'B' >/out/3
piped $WHO
A
	quoted $WHO
	B
COPY <<EOF /out/4
copied "$WHO"
EOF
USER 1000
RUN <<EOF
#!/bin/awk -f
BEGIN { print "script " ENVIRON["WHO"] >"/out/5" }
EOF
"#;
    let built = rig.build("", dockerfile);
    let expected = "lone world\npiped world\nquoted $WHO\ncopied \"world\"\nscript world\n";
    assert_eq!(built.sh("cat /out/*"), expected);
    assert_eq!(built.top_layer_paths(), ["out", "out/5"]);
}

#[test]
fn heredocs_run_in_every_form() {
    heredocs_run(rig());
}

#[test]
fn heredocs_run_without_root() {
    heredocs_run(rootless_rig());
}

#[test]
fn a_dockerfile_saved_on_windows_builds_with_plain_line_ends() {
    let dockerfile = "\u{feff}FROM busybox\r\nRUN <<EOF \\\r\n\r\n sh\r\necho 1 >/a\r\nEOF\r\n";
    assert_eq!(rig().build("", dockerfile).sh("cat /a"), "1\n");
}
