use pinfold_testing::seeded;
use proptest::prelude::*;
use serde_json::json;

use super::*;

const SAMPLE: &str = r#"# syntax=docker/dockerfile:1
ARG BASE=scratch
FROM $BASE AS first
ENV A="é ☃" \
    B=${A:-${BASE##*r}}
ONBUILD COPY <<-EOF /note
	$A
	EOF
FROM first
RUN --mount=type=cache,target=/c,mode=0700 --mount=from=0,dst=/d cat <<'ONE' - <<TWO
one
ONE
TWO
ADD --chmod=644 ["http://x.test/a", "b/"]
EXPOSE 80-82/udp
HEALTHCHECK --interval=1m30s CMD ["true"]"#;

fn shell_line(instructions: &str) -> String {
    run(instructions).arguments.pop().unwrap()
}

#[test]
fn continued_lines_are_joined_across_comments_and_empty_lines() {
    assert_eq!(shell_line("  run a \\ \t\n  # why\n\n  && b\\\nc # kept"), "a   && bc # kept");
}

#[test]
fn an_escaped_escape_does_not_continue_a_line() {
    assert_eq!(config("CMD a \\\\\nUSER b")["User"], "b");
}

#[test]
fn the_last_line_may_be_continued() {
    assert_eq!(shell_line("RUN a \\\n"), "a");
}

#[test]
fn a_step_has_its_first_line_and_its_unexpanded_text() {
    let text = "ARG V\n\nFROM scratch\nARG V\n# why\nENV A=$V \\\n    B=2\nRUN <<E\none\ntwo\nE";
    let stage = try_plan(text, &with_args(&[("V", "private")])).unwrap().stages.remove(0);
    let origins = [&stage.from].into_iter().chain(stage.steps.iter().map(|step| &step.origin));
    let origins: Vec<_> = origins.map(|at| (at.line.unwrap(), at.text.as_str())).collect();
    let expected =
        [(3, "FROM scratch"), (4, "ARG V"), (6, "ENV A=$V B=2"), (8, "RUN <<E (one ...)")];
    assert_eq!(origins, expected);
}

#[test]
fn a_login_in_a_url_is_in_no_step_text_or_error() {
    let plan = plan("FROM scratch\nADD https://me:p@ss@x.test/a@b http://y.test /");
    assert_eq!(plan.stages[0].steps[0].origin.text, "ADD https://***@x.test/a@b http://y.test /");
    let error = refusal("FROM scratch\nEXPOSE https://me:pass@x.test", code::INVALID_DOCKERFILE);
    assert!(error.contains("https://***@x.test"), "{error}");
}

#[test]
fn control_characters_are_in_no_step_text_or_error() {
    assert_eq!(plan("FROM scratch\nUSER a\x1b[2J").stages[0].steps[0].origin.text, "USER a [2J");
    assert_refused(code::INVALID_DOCKERFILE, &[("EXPOSE a\x1b[2J", "`a [2J` is not a port")]);
}

#[test]
fn the_escape_directive_changes_continuations_and_escapes() {
    let plan = plan("# check=skip=all\n#  Escape = `\nFROM scratch\nLABEL a=c:\\x\\ `\n b=`$y");
    assert_eq!(plan.config["config"]["Labels"], json!({"a": "c:\\x\\", "b": "$y"}));
}

#[test]
fn a_directive_below_a_comment_or_an_empty_line_is_a_comment() {
    for above in ["# hello\n", "\n", "# other=1\n"] {
        let plan = plan(&format!("{above}# escape=`\nFROM scratch\nUSER a\\\nb"));
        assert_eq!(plan.config["config"]["User"], "ab");
    }
}

#[test]
fn a_wrong_or_repeated_directive_is_refused() {
    for directives in ["# check=x\n# escape=/", "# escape=`\n# escape=`"] {
        let error = refusal(&format!("{directives}\nFROM scratch"), code::INVALID_DOCKERFILE);
        assert!(error.starts_with("Dockerfile:2: "), "{error}");
    }
}

#[test]
fn only_dockers_own_frontend_is_accepted() {
    for frontend in ["docker/dockerfile:1.7-labs", "docker.io/docker/dockerfile-upstream:master"] {
        assert_eq!(plan(&format!("# syntax={frontend}\nFROM scratch")).stages.len(), 1);
    }
    for directive in ["#syntax=docker/dockerfile-x", "#!/bin/builder\n# syntax=x.test/other"] {
        assert!(
            refusal(&format!("{directive}\nFROM scratch"), code::UNSUPPORTED).contains("frontend")
        );
    }
}

#[test]
fn a_file_must_start_with_from() {
    for text in ["", "# nothing\n", "ARG A"] {
        assert!(
            refusal(text, code::INVALID_DOCKERFILE).starts_with("Dockerfile: there is no FROM")
        );
    }
    assert!(
        refusal("ARG A\nRUN a\nFROM scratch", code::INVALID_DOCKERFILE)
            .starts_with("Dockerfile:2: ")
    );
}

#[test]
fn a_command_is_a_json_list_or_else_a_line_for_the_shell() {
    assert_eq!(run(r#"RUN [ "a b", "$C\t", "<<D" ]"#).arguments, ["a b", "$C\t", "<<D"]);
    for line in ["[ -f a ] && b", "['a', 'b']", r#"["a"] b"#, "echo \"$A\" '\\n'"] {
        assert_eq!(run(&format!("RUN {line}")).arguments, ["/bin/sh", "-c", line]);
    }
}

#[test]
fn a_lone_heredoc_is_the_shells_script() {
    assert_eq!(
        shell_line("RUN <<EOF\n# kept\n\na \\\n $B\n EOF\nEOF"),
        "# kept\n\na \\\n $B\n EOF\n"
    );
    assert_eq!(shell_line("RUN --network=none <<- 'THE END'\n\t\ta\tb\n\tTHE END"), "a\tb\n");
}

#[test]
fn heredocs_beside_a_command_are_passed_to_the_shell_whole() {
    let script = "cat <<A >a && cat 3<<-\"B\" << C\nFROM x\nA\n\tb\nB\nC";
    assert_eq!(shell_line(&format!("RUN {script}\n")), script);
}

#[test]
fn quoted_text_shifts_and_here_strings_open_no_heredoc() {
    for line in ["echo '<<A' \"b <<C\"", "echo $((1 << 4)) $(( 2 <<3 ))", "cat <<<word <<< word"] {
        assert_eq!(shell_line(&format!("RUN {line}")), line);
    }
}

#[test]
fn a_typo_gets_a_suggestion() {
    let cases = [
        ("COYP a b", "did you mean `COPY`?"),
        ("COPY --chwon=1 a b", "did you mean `--chown`?"),
        ("HEALTHCHECK --intervall=1s CMD a", "did you mean `--interval`?"),
        ("RUN --mount=type=cahce,target=/a a", "did you mean `cache`?"),
        ("RUN --mount=type=cache,taget=$A a", "did you mean `target`?"),
        ("RUN --network=non a", "did you mean `none`?"),
        ("&& make", "end that one with a backslash"),
    ];
    assert_refused(code::INVALID_DOCKERFILE, &cases);
}

#[test]
fn a_malformed_instruction_is_refused_with_its_line() {
    let cases = [
        ("FROM a b", "FROM takes an image"),
        ("FROM a AS 1st", "cannot be a stage's name"),
        ("RUN <<EOF\na\nEOF \n", "`EOF` has no end"),
        ("RUN []", "empty list"),
        ("CMD [\"a\", 1]", "only strings"),
        ("CMD [\"a\\u0000\"]", "NUL"),
        ("ENV A", "word 1"),
        ("ENV A=1 B", "word 2"),
        ("ENV $A=1", "empty"),
        ("LABEL =1", "word 1"),
        ("ARG A = 1", "empty name"),
        ("WORKDIR", "no arguments"),
        ("USER --force a", "unknown USER flag `--force`; remove it"),
        ("SHELL bash -c", "JSON list"),
        ("VOLUME []", "no arguments"),
        ("VOLUME $A", "empty path"),
        ("COPY a", "needs a source and a destination"),
        ("COPY --from a b c", "`--from` has no value"),
        ("COPY --link --link a b", "given twice"),
        ("COPY --link=yes a b", "neither true nor false"),
        ("ADD --from=a b c", "unknown ADD flag"),
        ("ONBUILD ONBUILD RUN a", "cannot follow ONBUILD"),
        ("ONBUILD FROM a", "cannot follow ONBUILD"),
        ("ONBUILD RNU a", "did you mean `RUN`?"),
    ];
    assert_refused(code::INVALID_DOCKERFILE, &cases);
}

#[test]
fn what_is_not_supported_is_refused_only_in_a_stage_that_is_built() {
    for instruction in [
        "RUN --mount=type=ssh a",
        "RUN --mount=type=ssh,id=$KEY a",
        "RUN --mount=type=tmpfs,target=/a,ro a",
        "RUN --security=insecure a",
        "RUN --network=host a",
        "RUN --device=a b",
        "ADD --keep-git-dir a b",
        "ADD https://x.test/a.git#main /a",
        "ADD git@x.test:a/b /a",
        "ADD ssh://x.test/a /a",
    ] {
        let first = format!("FROM scratch AS first\n{instruction}\nRUN later\n");
        assert_eq!(plan(&format!("{first}FROM scratch")).stages.len(), 1);
        for rest in [
            "",
            "FROM first",
            "FROM scratch\nCOPY --from=first a b",
            "FROM scratch\nRUN --mount=from=0,dst=/a b",
        ] {
            let text = refusal(&format!("{first}{rest}"), code::UNSUPPORTED);
            assert!(text.starts_with("Dockerfile:2: ") && text.contains("not supported"), "{text}");
        }
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let read = |bytes: &[u8]| format!("{:?}", plan_and_warnings(bytes, &with_args(&[])).unwrap());
    let windows = format!("\u{feff}{}\r\n", SAMPLE.replace('\n', "\r\n"));
    let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(read(windows.as_bytes()), read(SAMPLE.as_bytes()));
    assert_eq!(read(&utf16), read(SAMPLE.as_bytes()));
}

mod fuzz {
    use super::*;

    #[test]
    fn a_damaged_file_is_planned_or_refused_by_name() {
        pinfold_testing::fuzz(&[SAMPLE], |bytes| {
            if let Err(error) = plan_and_warnings(bytes, &BuildChoices::default()) {
                assert!(
                    error.message.starts_with("Dockerfile") && !error.hint.is_empty(),
                    "{error}"
                );
            }
        });
    }
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn a_continuation_anywhere_changes_nothing(at in 1..40_usize) {
        let line = r#"LABEL one="a b" 'two'=${X:-c}d three=é☃ four=4"#;
        let (start, end) = line.split_at(line.floor_char_boundary(at));
        prop_assert_eq!(config(&format!("{start}\\\n# why\n{end}")), config(line));
    }

    #[test]
    fn any_strings_survive_the_json_form(list in prop::collection::vec("[^\0]{0,8}", 1..4)) {
        prop_assert_eq!(run(&format!("RUN {}", json!(list))).arguments, list);
    }
}
