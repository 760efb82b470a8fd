use std::path::Path;

use pinfold_model::{Result, code};
use proptest::collection::vec;
use proptest::prelude::*;

use super::{IgnoreRules, Verdict};

fn parse(file: impl AsRef<[u8]>) -> Result<IgnoreRules> {
    IgnoreRules::parse(Path::new(".dockerignore"), file.as_ref())
}

fn judge(file: impl AsRef<[u8]>, path: &str) -> Verdict {
    parse(file).unwrap().judge(Path::new(path)).unwrap()
}

/// Each case has a file, the paths that it excludes and those that it keeps.
#[track_caller]
fn check(cases: &[(&str, &str, &str)]) {
    for (file, excluded, kept) in cases {
        for path in excluded.split_whitespace() {
            assert!(judge(file, path).is_excluded(), "{file:?} keeps {path}");
        }
        for path in kept.split_whitespace() {
            assert!(!judge(file, path).is_excluded(), "{file:?} excludes {path}");
        }
    }
}

#[test]
fn a_pattern_starts_at_the_top_and_covers_what_is_below_a_match() {
    check(&[
        ("target", "target target/a/b", "sub/target targets Target"),
        ("*.o", "a.o .o", "d/a.o"),
    ]);
}

#[test]
fn wildcards_and_classes_match_characters() {
    check(&[
        ("*/tmp?", "a/tmp1 a/tmpé", "tmp1 a/b/tmp1 a/tmp a/tmp12"),
        ("[a-cé]", "b é", "d -"),
        ("[^a-c]", "d", "b"),
        ("[!a]", "! a", "b"),
        ("*[._-]old", "a.old a-old", "a0old"),
        ("[[:digit:]x]", "7 x", "d :"),
        (r"\[a\]\*", "[a]*", "a [a]b"),
        ("{a,b}+(c|d)$", "{a,b}+(c|d)$", "a ac"),
    ]);
}

#[test]
fn two_stars_cross_folders() {
    check(&[
        ("**", "a .a a/b", ""),
        ("**/b", "b a/b a/a/b/c", "ab"),
        ("a/**", "a/b a/b/c", "a ab"),
        ("a/**/b", "a/b a/x/y/b", "a/xb b"),
        ("**.log", "a.log d/a.log", "a.logs"),
        ("a**", "a ab a/b", "ba"),
    ]);
}

#[test]
fn the_last_pattern_that_matches_decides() {
    check(&[
        ("*.md\n!READ*\nREADME-old.md", "a.md README-old.md", "README.md"),
        ("!README.md\n*.md", "README.md", ""),
        ("d\n!d/e/keep", "d d/e d/e/other", "d/e/keep d/e/keep/f"),
        ("*\n!**/*.js\nvendor", "a.c vendor/a.js", "a.js src/a.js"),
    ]);
}

#[test]
fn lines_are_trimmed_and_cleaned() {
    check(&[
        ("  /a/ \n./b//c/.\nx/../d\n/../e", "a b/c d e", "b x"),
        ("*\n! /a", "b", "a"),
        (".\n/\n../a", "", "a"),
        ("#a\n #b\nc#d", "#b c#d", "#a a c"),
    ]);
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text = "\u{feff}é\r\n# note\r\n\r\nlast";
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes(), &utf16] {
        assert!(judge(bytes, "é").is_excluded() && judge(bytes, "last").is_excluded());
    }
}

#[test]
fn a_bad_pattern_is_an_error_with_its_line() {
    for pattern in ["[a", "[]", "a/[^", "[z-a]", "dir\\", "!", "! "] {
        let error = parse(format!("# note\n\n{pattern}\n")).err().unwrap();
        assert_eq!(error.code, code::INVALID_DOCKERFILE);
        assert!(error.message.starts_with(".dockerignore, line 3: "), "{error}");
    }
}

#[test]
fn a_huge_file_is_refused() {
    assert_eq!(parse("a\n".repeat(600_000)).err().unwrap().code, code::INVALID_DOCKERFILE);
}

#[test]
fn a_walk_enters_an_excluded_folder_only_if_an_exception_can_reach_it() {
    let file = "!early/keep\n*\n!src/*/keep";
    for (folder, is_entered) in
        [("src", true), ("src/a", true), ("src/a/b", false), ("target", false), ("early", false)]
    {
        assert_eq!(!judge(file, folder).is_wholly_excluded(), is_entered, "{folder}");
    }
}

#[test]
fn patterns_that_need_ever_more_states_are_refused() {
    // The class makes each step costly, and the question marks make almost every name reach new states.
    let rules = parse(format!("*a{}\n*[{}]", "?".repeat(20), "a".repeat(1_000_000))).unwrap();
    let name = |number| format!("{number:020b}").replace('0', "a").replace('1', "b");
    let error = (0..200).find_map(|number| rules.judge(Path::new(&name(number))).err());
    assert_eq!(error.unwrap().code, code::INVALID_DOCKERFILE);
}

/// Tries every way for a pattern's names to match a path's.
fn names_match(pattern: &[&str], path: &[&str]) -> bool {
    match (pattern, path) {
        (["**"], path) => !path.is_empty(),
        (["**", rest @ ..], path) => (0..=path.len()).any(|skip| names_match(rest, &path[skip..])),
        ([first, rest @ ..], [name, below @ ..]) => {
            name_matches(first.as_bytes(), name.as_bytes()) && names_match(rest, below)
        }
        _ => pattern.is_empty() && path.is_empty(),
    }
}

fn name_matches(pattern: &[u8], name: &[u8]) -> bool {
    match (pattern, name) {
        ([b'*', rest @ ..], name) => (0..=name.len()).any(|skip| name_matches(rest, &name[skip..])),
        ([first, rest @ ..], [byte, after @ ..]) => {
            (first == byte || *first == b'?') && name_matches(rest, after)
        }
        _ => pattern.is_empty() && name.is_empty(),
    }
}

fn is_excluded_by_the_last_match(patterns: &[String], path: &str) -> bool {
    let names: Vec<_> = path.split('/').collect();
    let last = patterns.iter().rfind(|pattern| {
        let pattern: Vec<_> = pattern.trim_start_matches('!').split('/').collect();
        (1..=names.len()).any(|length| names_match(&pattern, &names[..length]))
    });
    last.is_some_and(|pattern| !pattern.starts_with('!'))
}

const PATTERN: &str = r"!?((\*\*|\*|\*?[ab?]\*?)/){0,2}(\*\*|\*|\*?[ab?]{1,2}\*?)";

proptest! {
    #![proptest_config(pinfold_testing::seeded(256))]

    #[test]
    fn verdicts_agree_with_a_search_of_every_match(
        patterns in vec(PATTERN, 0..6),
        paths in vec("([ab]{1,2}/){0,3}[ab]{1,3}", 1..8),
    ) {
        let rules = IgnoreRules::from_patterns(&patterns).unwrap();
        for path in paths {
            let is_excluded = is_excluded_by_the_last_match(&patterns, &path);
            prop_assert_eq!(rules.judge(Path::new(&path)).unwrap().is_excluded(), is_excluded);
            let is_skipped = |folder| rules.judge(folder).unwrap().is_wholly_excluded();
            prop_assert!(is_excluded || !Path::new(&path).ancestors().any(is_skipped));
        }
    }

    #[test]
    fn any_text_gives_rules_or_an_error(file in r"[-a*?!/.#^:é \[\]\\\n]{0,24}", path in "[a.é/]{1,8}") {
        if let Err(error) = parse(&file).and_then(|rules| rules.judge(Path::new(&path))) {
            prop_assert_eq!(error.code, code::INVALID_DOCKERFILE);
        }
    }
}
