use pinfold_image::ARCHITECTURE;
use pinfold_testing::seeded;
use proptest::prelude::*;

use super::*;
use crate::plan::Files;

const STAGES: &str = "FROM missing AS unused\nFROM scratch AS Tools\nFROM scratch\n\
    FROM tools AS test\nFROM scratch AS last\nCOPY --from=TOOLS a b\nRUN --mount=from=2,dst=/a b";

fn names(plan: &Plan) -> Vec<&str> {
    plan.stages.iter().map(|stage| stage.name.as_str()).collect()
}

fn target(name: &str) -> BuildChoices {
    BuildChoices { target: Some(name.to_owned()), ..BuildChoices::default() }
}

/// What the last `USER` expands to.
#[track_caller]
fn user(text: &str, args: &[(&str, &str)]) -> Value {
    try_plan(text, &with_args(args)).unwrap().config["config"]["User"].take()
}

#[test]
fn only_the_needed_stages_are_planned_or_fetched() {
    assert_eq!(names(&plan(STAGES)), ["tools", "2", "last"]);
}

#[test]
fn a_target_is_found_by_name_or_number() {
    for name in ["Test", "3"] {
        assert_eq!(names(&try_plan(STAGES, &target(name)).unwrap()), ["tools", "test"]);
    }
}

#[test]
fn an_unknown_target_gets_a_suggestion() {
    let error = try_plan(STAGES, &target("tset")).unwrap_err();
    assert_eq!((&*error.code, &*error.hint), (code::INVALID_DOCKERFILE, "did you mean `test`?"));
}

#[test]
fn a_stage_reads_only_from_stages_above_it() {
    let cases = [
        ("COPY --from=b x y\nFROM scratch AS b\nCOPY --from=0 x y", "`b` is defined later"),
        ("RUN --mount=from=1,dst=/a b\nFROM scratch\nCOPY --from=0 x y", "`1` is defined later"),
        ("COPY --from=0 x y", "reads from itself"),
        ("COPY --from=7 x y", "does not exist"),
        ("COPY --from=$A x y", "cannot hold a variable"),
        ("RUN --mount=from=$A,dst=/a b", "cannot hold a variable"),
    ];
    assert_refused(code::INVALID_DOCKERFILE, &cases);
}

#[test]
fn from_takes_its_own_or_a_later_stages_name_as_an_image() {
    for text in ["FROM a AS a", "FROM a AS b\nFROM b AS a"] {
        let error = refusal(text, code::IMAGE_NOT_FOUND);
        assert!(error.starts_with("Dockerfile:1: docker.io/library/a:latest"), "{error}");
    }
}

#[test]
fn an_image_is_never_the_host_or_a_local_path() {
    for form in ["FROM @", "COPY --from=@ a b", "RUN --mount=from=@,dst=/a b"] {
        let with = |name| form.replace('@', name);
        let in_registry =
            [(&*with("host"), "library/host:latest"), (&with("oci:dir"), "library/oci:dir")];
        assert_refused(code::IMAGE_NOT_FOUND, &in_registry);
        for path in ["oci:/srv/image", "oci-archive:../a.tar", "docker-archive:/a.tar"] {
            assert_refused(code::INVALID_DOCKERFILE, &[(&with(path), "invalid image reference")]);
        }
    }
}

#[test]
fn a_needed_stage_must_be_for_this_platform() {
    let text =
        "FROM --platform=linux/s390x scratch AS other\nFROM --platform=$BUILDPLATFORM scratch";
    assert_eq!(names(&plan(text)), ["1"]);
    let error = try_plan(text, &target("other")).unwrap_err();
    assert_eq!(error.code, code::UNSUPPORTED);
    assert!(error.message.starts_with("Dockerfile:1: the platform `linux/s390x`"), "{error}");
}

#[test]
fn from_sees_only_global_args() {
    let text = "ARG A=scr\nARG B=${A}atch\nFROM scratch\nARG B=other\nENV B=other\nFROM $B";
    assert!(matches!(plan(text).stages[0].base, Files::Empty));
    assert_refused(code::INVALID_DOCKERFILE, &[("FROM $A", "`$A` expands to nothing")]);
}

#[test]
fn a_stage_sees_a_global_arg_only_once_it_declares_it() {
    let text = "ARG A=global\nFROM scratch\nENV BEFORE=${A-unset}\nARG A\nUSER $BEFORE,$A";
    assert_eq!(user(text, &[]), "unset,global");
    assert_eq!(user(text, &[("A", "given")]), "unset,given");
}

#[test]
fn a_given_arg_is_taken_literally_and_spares_its_default() {
    assert_eq!(user("FROM scratch\nARG A=${B:?} C=$A\nUSER $C", &[("A", "'$x")]), "'$x");
}

#[test]
fn an_arg_with_no_value_is_unset_and_keeps_an_earlier_one() {
    assert_eq!(user("FROM scratch\nARG A B=1\nARG B\nUSER ${A-unset}$B", &[]), "unset1");
}

#[test]
fn args_pass_only_to_stages_that_start_from_theirs() {
    let first = "FROM scratch AS a\nARG A=1\nUSER ${A-unset}";
    assert_eq!(user(&format!("{first}\nFROM a\nUSER x$A"), &[]), "x1");
    assert_eq!(user(&format!("{first}\nFROM scratch\nCOPY --from=a a b\nUSER x$A"), &[]), "x");
}

#[test]
fn the_platform_args_are_predefined() {
    let text = "FROM scratch AS app\nARG TARGETPLATFORM BUILDARCH TARGETSTAGE\n\
                USER $TARGETPLATFORM,$BUILDARCH,$TARGETSTAGE,${TARGETOS-undeclared}";
    assert_eq!(user(text, &[]), format!("linux/{ARCHITECTURE},{ARCHITECTURE},app,undeclared"));
}

#[test]
fn env_overrides_an_arg_in_either_order() {
    assert_eq!(user("FROM scratch\nARG A\nENV A=env\nUSER $A", &[("A", "given")]), "env");
    let text = b"FROM scratch\nENV A=env\nARG A=arg\nUSER $A";
    let (plan, warnings) = plan_and_warnings(text, &with_args(&[])).unwrap();
    assert_eq!(plan.config["config"]["User"], "env");
    assert!(warnings[0].starts_with("Dockerfile:3: ARG A has no effect"), "{warnings:?}");
}

#[test]
fn args_reach_run_but_not_the_image() {
    let plan = plan("FROM scratch\nARG A=1 B=2 UNSET PATH=/a\nENV B=3\nRUN a");
    assert!(plan.config["config"]["Env"][0].as_str().unwrap().starts_with("PATH=/usr"));
    assert_eq!(plan.config["config"]["Env"].as_array().unwrap()[1..], ["B=3"]);
    assert_eq!(last_run(plan).env, ["PATH=/a", "A=1", "B=3"]);
}

#[test]
fn proxy_args_reach_run_apart_from_its_key_unless_they_are_declared() {
    let choices = with_args(&[("http_proxy", "p"), ("NO_PROXY", "n")]);
    let run = last_run(try_plan("FROM scratch\nARG NO_PROXY\nRUN a", &choices).unwrap());
    assert_eq!(run.proxy_env, ["HTTP_PROXY=p", "http_proxy=p", "no_proxy=n"]);
    assert_eq!(run.env[1..], ["NO_PROXY=n"]);
}

#[test]
fn an_arg_that_nothing_declares_gets_a_warning_without_its_value() {
    let names = ["GLOBAL", "LOCAL", "TARGETOS", "https_proxy", "TYPO"];
    let choices = with_args(&names.map(|name| (name, "private")));
    let (_, warnings) =
        plan_and_warnings(b"ARG GLOBAL\nFROM scratch\nARG LOCAL", &choices).unwrap();
    assert_eq!(warnings, ["the build argument TYPO is not used: no ARG in this build declares it"]);
}

#[test]
fn a_parents_triggers_run_first_and_only_in_its_child() {
    let plan = plan(
        "FROM scratch AS files\nFROM scratch AS parent\nONBUILD COPY --from=files a b\n\
         ONBUILD ENV A=x$A\nFROM parent AS child\nENV A=${A}y\nFROM child\nUSER $A",
    );
    assert_eq!(names(&plan), ["files", "parent", "child", "3"]);
    let lines: Vec<_> = plan.stages[2].steps.iter().map(|step| step.origin.line).collect();
    assert_eq!(lines, [Some(5), Some(5), Some(6)]);
    assert_eq!(plan.config["config"]["User"], "xy");
    assert_eq!(plan.config["config"].get("OnBuild"), None);
}

#[test]
fn a_failing_trigger_is_named_at_the_line_of_its_from() {
    let error = refusal("FROM scratch AS a\nONBUILD EXPOSE x\nFROM a", code::INVALID_DOCKERFILE);
    assert!(error.starts_with("Dockerfile:3: in the base's trigger `ONBUILD EXPOSE x`"), "{error}");
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn a_plan_has_just_the_stages_that_the_result_reaches(
        choices in prop::collection::vec(prop::collection::vec(any::<prop::sample::Index>(), 0..3), 1..8),
    ) {
        let mut reads = vec![Vec::new()];
        for picks in choices {
            reads.push(picks.iter().map(|pick| pick.index(reads.len())).collect());
        }
        let mut text = String::new();
        for sources in &reads {
            text += "FROM scratch\n";
            text.extend(sources.iter().map(|source| format!("COPY --from={source} a b\n")));
        }
        let plan = plan(&text);
        let number = |index: usize| plan.stages[index].name.parse::<usize>().unwrap();
        let mut is_read = vec![false; plan.stages.len()];
        for (index, stage) in plan.stages.iter().enumerate() {
            for (step, expected) in stage.steps.iter().zip(&reads[number(index)]) {
                let Action::Copy(Copy { from: Some(Files::Stage(source)), .. }) = step.action else {
                    panic!("{step:?}");
                };
                prop_assert!(source < index && number(source) == *expected);
                is_read[source] = true;
            }
        }
        prop_assert_eq!(number(plan.stages.len() - 1), reads.len() - 1);
        prop_assert_eq!(is_read.iter().filter(|is_read| !**is_read).count(), 1);
    }
}
