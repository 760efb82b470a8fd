use pinfold_image::ARCHITECTURE;
use pinfold_local::DEFAULT_PATH;
use serde_json::json;

use super::*;

#[test]
fn scratch_has_this_platform_and_a_path() {
    let fields = json!({"Env": [format!("PATH={DEFAULT_PATH}")], "WorkingDir": "/"});
    let expected = json!({"architecture": ARCHITECTURE, "os": "linux", "config": fields});
    assert_eq!(Value::from(plan("FROM scratch").config), expected);
}

#[test]
fn env_keeps_each_variables_first_place() {
    let env =
        config("ENV B=1 A=\"x y\" EMPTY=\nENV PATH=/a B=2\nENV OLD  a  'b' c=$B")["Env"].take();
    assert_eq!(env, json!(["PATH=/a", "B=2", "A=x y", "EMPTY=", "OLD=a  b c=2"]));
}

#[test]
fn one_env_sees_only_the_values_from_before_it() {
    assert_eq!(config("ENV A=1\nENV A=2 B=$A\nUSER $A$B")["User"], "21");
}

#[test]
fn the_builds_labels_override_the_files() {
    let labels = [("a.b".to_owned(), "$given".to_owned())].into();
    let choices = BuildChoices { labels, ..BuildChoices::default() };
    let plan = try_plan("FROM scratch\nARG N=c\nLABEL \"a.b\"=1 $N=\"\"", &choices).unwrap();
    assert_eq!(plan.config["config"]["Labels"], json!({"a.b": "$given", "c": ""}));
}

#[test]
fn maintainer_is_the_author_as_written() {
    assert_eq!(
        plan("FROM scratch\nMAINTAINER \"$A\" <a@x.test>").config["author"],
        "\"$A\" <a@x.test>"
    );
}

#[test]
fn expose_takes_ranges_protocols_and_lists_in_variables() {
    let ports = config("ARG MORE=\"1 2/SCTP\"\nEXPOSE 80 7-8/udp $MORE $NONE [::1]:9:90");
    let ports: Vec<_> = ports["ExposedPorts"].as_object().unwrap().keys().collect();
    assert_eq!(ports, ["1/tcp", "2/sctp", "7/udp", "8/udp", "80/tcp", "90/tcp"]);
}

#[test]
fn volumes_add_up_in_either_form() {
    let volumes = config("ARG D=/d\nVOLUME /a $D\nVOLUME [\"/b c\", \"$D/e\"]")["Volumes"].take();
    assert_eq!(volumes, json!({"/a": {}, "/b c": {}, "/d": {}, "/d/e": {}}));
}

#[test]
fn the_shell_applies_to_later_commands() {
    let config = config("CMD a\nSHELL [\"bash\", \"-ec\"]\nENTRYPOINT b $C");
    assert_eq!(config["Cmd"], json!(["/bin/sh", "-c", "a"]));
    assert_eq!(config["Entrypoint"], json!(["bash", "-ec", "b $C"]));
    assert_eq!(config["Shell"], json!(["bash", "-ec"]));
}

#[test]
fn entrypoint_clears_only_a_cmd_from_the_base() {
    let cmd = |child| {
        plan(&format!("FROM scratch AS a\nCMD [\"a\"]\nFROM a\n{child}")).config["config"]["Cmd"]
            .take()
    };
    assert_eq!(cmd("USER 1"), json!(["a"]));
    assert_eq!(cmd("ENTRYPOINT [\"e\"]"), Value::Null);
    assert_eq!(cmd("CMD [\"b\"]\nENTRYPOINT [\"e\"]"), json!(["b"]));
}

#[test]
fn an_empty_list_clears_a_command() {
    let config = config("ENTRYPOINT a\nCMD b\nENTRYPOINT []\nCMD []");
    assert_eq!((config.get("Entrypoint"), config.get("Cmd")), (None, None));
}

#[test]
fn a_healthcheck_has_its_times_in_nanoseconds() {
    let check = |text: &str| config(&format!("HEALTHCHECK {text}"))["Healthcheck"].take();
    let flags = "--interval=1m30s --timeout=.5s --start-period=0 --start-interval=2ms --retries=4";
    let expected = json!({
        "Test": ["CMD-SHELL", "a || $B"],
        "Interval": 90_000_000_000_u64, "Timeout": 500_000_000, "StartInterval": 2_000_000, "Retries": 4,
    });
    assert_eq!(check(&format!("{flags} CMD a || $B")), expected);
    assert_eq!(check("cmd [\"a\", \"b\"]"), json!({"Test": ["CMD", "a", "b"]}));
    assert_eq!(check("NONE"), json!({"Test": ["NONE"]}));
}

#[test]
fn a_stop_signal_is_kept_as_written() {
    for signal in ["SIGQUIT", "winch", "9", "SIGRTMIN+3"] {
        assert_eq!(config(&format!("ARG S={signal}\nSTOPSIGNAL $S"))["StopSignal"], signal);
    }
}

#[test]
fn a_wrong_port_signal_or_healthcheck_is_refused() {
    let cases = [
        ("EXPOSE 65536", "not a port"),
        ("EXPOSE 9-8", "not a port"),
        ("EXPOSE 80/http", "not a port"),
        ("EXPOSE 80 # web", "a line of its own"),
        ("STOPSIGNAL SIGSTOPPED", "not a signal"),
        ("STOPSIGNAL 0", "not a signal"),
        ("HEALTHCHECK curl x", "CMD and a command"),
        ("HEALTHCHECK CMD", "CMD and a command"),
        ("HEALTHCHECK NONE a", "CMD and a command"),
        ("HEALTHCHECK --interval=30 CMD a", "with a unit"),
        ("HEALTHCHECK --timeout=5us CMD a", "at least 1ms"),
        ("HEALTHCHECK --retries=-1 CMD a", "not negative"),
    ];
    assert_refused(code::INVALID_DOCKERFILE, &cases);
}

#[test]
fn onbuild_records_its_text_and_does_nothing_else() {
    let config = config("onbuild USER $A\nONBUILD RUN --network=none <<E\na\nE");
    assert_eq!(config["OnBuild"], json!(["USER $A", "RUN --network=none <<E\na\nE"]));
    assert_eq!(config.get("User"), None);
}
