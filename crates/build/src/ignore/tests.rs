use std::path::Path;

use super::IgnoreRules;

fn is_excluded(file: &str, path: &str) -> bool {
    let rules = IgnoreRules::parse(Path::new(".dockerignore"), file.as_bytes()).unwrap();
    rules.judge(Path::new(path)).unwrap().is_excluded()
}

#[test]
fn the_last_pattern_that_matches_decides() {
    assert!(!is_excluded("*.md\n!README.md", "README.md"));
    assert!(is_excluded("!README.md\n*.md", "README.md"));
}
