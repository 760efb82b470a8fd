use pinfold_testing::seeded;
use proptest::prelude::*;

use super::super::expand::Expander;
use super::super::limits::Budget;
use super::super::variables::Scope;
use super::*;

/// `V` has this value, `EMPTY` is empty, and `UNSET` is not set.
fn expand(word: &str, value: &str) -> Option<String> {
    let mut scope = Scope::default();
    scope.env.set("V", value.to_owned());
    scope.env.set("EMPTY", String::new());
    Expander { scope: &scope, escape: '\\', budget: &Budget::default() }.word(word).ok()
}

#[track_caller]
fn assert_expands(value: &str, cases: &[(&str, &str)]) {
    for (word, expected) in cases {
        assert_eq!(expand(word, value).as_deref(), Some(*expected), "{word}");
    }
}

#[test]
fn a_name_ends_where_a_shell_would_end_it() {
    let cases = [("$V.${V}x", "v.vx"), ("$Vx|$V_", "|"), ("$1V$@V", "VV"), ("$ $/ $", "$ $/ $")];
    assert_expands("v", &cases);
}

#[test]
fn quotes_and_escapes_work_as_in_a_shell() {
    let cases = [
        (r#"'$V\"'"'$V'""#, r#"$V\"'v'"#),
        (r"\$V\ \\$V\n", r"$V \vn"),
        (r#""\$V \" \\ \n""#, r#"$V " \ \n"#),
    ];
    assert_expands("v", &cases);
}

#[test]
fn a_colon_makes_an_empty_variable_count_as_unset() {
    let cases = [
        ("${V:-d} ${EMPTY:-d} ${UNSET:-d}", "v d d"),
        ("${V-d} ${EMPTY-d} ${UNSET-d}", "v  d"),
        ("${V:+d} ${EMPTY:+d} ${UNSET:+d}", "d  "),
        ("${V+d} ${EMPTY+d} ${UNSET+d}", "d d "),
        ("${V:?}${EMPTY?}", "v"),
        ("${UNSET:-${EMPTY:-'}' $V}}", "} v"),
    ];
    assert_expands("v", &cases);
}

#[test]
fn patterns_strip_and_replace() {
    let cases = [
        ("${V#*.} ${V##*.} ${V#x}", "22.é*/2 é*/2 1.22.é*/2"),
        ("${V%.*} ${V%%.*} ${V%???}", "1.22 1 1.22.é"),
        ("${V/2/x} ${V//2/x} ${V/.*./}", "1.x2.é*/2 1.xx.é*/x 1é*/2"),
        (r"${V%\*\/2} ${V//*/x} ${UNSET#a}", "1.22.é x "),
    ];
    assert_expands("1.22.é*/2", &cases);
}

#[test]
fn a_required_variable_or_a_malformed_one_fails_with_its_line() {
    let cases = [
        ("USER ${NAME:?say who}", "NAME: say who"),
        ("USER ${NAME?}", "--build-arg NAME="),
        ("USER ${A", "closing `}`"),
        ("USER ${A:-b", "closing `}`"),
        ("USER ${A/b}", "closing `/`"),
        ("USER \"a", "closing `\"`"),
        ("USER a'", "closing `'`"),
        ("USER ${}", "not a substitution"),
        ("USER ${A:1:2}", "not a substitution"),
        ("USER ${A^^}", "not a substitution"),
        ("USER ${A#\\b}", "unknown escape"),
    ];
    assert_refused(code::INVALID_DOCKERFILE, &cases);
}

/// The plainest way to match, which would take exponential time on a long pattern.
fn is_match(pattern: &[u8], text: &[u8]) -> bool {
    match (pattern, text) {
        ([], _) => text.is_empty(),
        ([b'*', rest @ ..], _) => (0..=text.len()).any(|skip| is_match(rest, &text[skip..])),
        ([wanted, rest @ ..], [first, others @ ..]) => {
            (*wanted == b'?' || wanted == first) && is_match(rest, others)
        }
        _ => false,
    }
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn a_value_is_never_expanded_again(value in r#"[$\\"'{}V a]{0,12}"#) {
        for word in ["$V", "\"${V}\"", "${UNSET:-$V}"] {
            prop_assert_eq!(expand(word, &value), Some(value.clone()));
        }
    }

    #[test]
    fn escaping_every_character_gives_the_text_back(text in r#"[$\\"'{}Vé a]{0,12}"#) {
        let escaped: String = text.chars().flat_map(|character| ['\\', character]).collect();
        prop_assert_eq!(expand(&escaped, "v"), Some(text));
    }

    #[test]
    fn stripping_agrees_with_trying_every_cut(pattern in "[ab*?]{0,5}", value in "[ab]{0,8}") {
        let fits = |part: &str| is_match(pattern.as_bytes(), part.as_bytes());
        let cuts = || (0..=value.len()).map(|at| value.split_at(at));
        let tails: Vec<_> = cuts().filter(|cut| fits(cut.0)).map(|cut| cut.1).collect();
        let heads: Vec<_> = cuts().filter(|cut| fits(cut.1)).map(|cut| cut.0).collect();
        let cases = [("#", tails.first()), ("##", tails.last()), ("%", heads.last()), ("%%", heads.first())];
        for (operator, left) in cases {
            let expanded = expand(&format!("${{V{operator}{pattern}}}"), &value);
            prop_assert_eq!(expanded.as_deref(), Some(*left.unwrap_or(&value.as_str())));
        }
    }

    #[test]
    fn replacing_plain_text_agrees_with_the_standard_library(text in "[aé]{0,2}", value in "[aé]{0,8}") {
        prop_assert_eq!(expand(&format!("${{V//'{text}'/x}}"), &value), Some(value.replace(&text, "x")));
        prop_assert_eq!(expand(&format!("${{V/'{text}'/x}}"), &value), Some(value.replacen(&text, "x", 1)));
    }
}
