use super::*;

/// Sets `V` to `2^doublings` times the letter `a`.
fn large_variable(doublings: usize) -> String {
    from_scratch(&format!("ARG V=a\n{}", "ARG V=$V$V\n".repeat(doublings)))
}

#[track_caller]
fn assert_over(text: &str, expected: &str) {
    let error = refusal(text, code::INVALID_DOCKERFILE);
    assert!(error.contains(expected), "{error}");
}

#[test]
fn a_file_past_a_limit_is_refused() {
    assert_over(&from_scratch(&"#".repeat(1 << 20)), "Dockerfile: the file is larger than 1");
    assert_over(
        &from_scratch(&"USER a\n".repeat(4096)),
        ":4097: there are more than 4096 instructions",
    );
    assert_over(&"FROM scratch\n".repeat(257), ":257: there are more than 256 stages");
    assert_over(&from_scratch(&format!("RUN {}a", "--mount=dst=/a ".repeat(65))), "64 mounts");
}

#[test]
fn a_file_at_the_limits_is_planned() {
    let mut text = "FROM scratch AS s0\n".to_owned() + &"RUN a\n".repeat(15);
    for number in 1..256 {
        text += &format!("FROM s{} AS s{number}\n{}", number - 1, "RUN a\n".repeat(15));
    }
    assert_eq!(plan(&text).stages.len(), 256);
}

#[test]
fn triggers_count_as_instructions() {
    let text = format!("FROM scratch AS a\n{}FROM a", "ONBUILD USER a\n".repeat(2048));
    assert_over(&text, "4096 instructions");
}

#[test]
fn deep_nesting_does_not_overflow_the_stack() {
    assert_over(
        &from_scratch(&format!("USER {}", "\"${A:-".repeat(100_000))),
        "nested more than 32",
    );
    assert_over(&from_scratch(&"ONBUILD ".repeat(100_000)), "cannot follow ONBUILD");
    assert_over(&from_scratch(&format!("SHELL {}", "[".repeat(100_000))), "JSON list");
}

#[test]
fn a_variable_cannot_double_for_ever() {
    assert_over(&large_variable(100), ":23: a value expands to more than 1");
    assert_over(&(large_variable(12) + "USER ${V//a/$V}"), "a value expands");
}

#[test]
fn a_large_value_cannot_be_copied_without_end() {
    for (once, repeated) in [
        ("", "RUN a\n"),
        ("", "ENV W=$V\n"),
        ("", "FROM s AS s\n"),
        ("WORKDIR $V\n", "COPY a b\n"),
        ("USER $V\n", "WORKDIR /a\n"),
    ] {
        let start = large_variable(19).replacen("scratch", "scratch AS s", 1);
        assert_over(&format!("{start}{once}{}", repeated.repeat(200)), "in all");
    }
}

#[test]
fn a_pattern_takes_bounded_time() {
    let stars = "*a".repeat(30);
    assert_eq!(
        plan(&format!("{}USER ${{V##{stars}b}}", large_variable(8))).config["config"]["User"],
        "a".repeat(256)
    );
    assert_over(&format!("{}USER ${{V//{stars}b/}}", large_variable(16)), "in all");
}

#[test]
fn a_configuration_that_no_pull_would_accept_is_refused() {
    assert_over(&(large_variable(20) + "LABEL a=$V b=$V c=$V"), "configuration is larger than 3");
}
