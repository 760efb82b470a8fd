//! Finds the apt archives from which this machine's own system is installed.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

const FORMAT: &str = "$(ORIGIN) $(REPO_URI) $(RELEASE) $(COMPONENT)";

/// Gives lines for `sources.list`. There are none on other distributions than Debian and Ubuntu, or
/// before `apt-get update` has run.
#[tracing::instrument(level = "debug")]
pub(super) fn apt_sources() -> Vec<String> {
    let release = fs::read_to_string("/etc/os-release").unwrap_or_default();
    let suite = release.lines().find_map(|line| line.strip_prefix("VERSION_CODENAME="));
    let listed = Command::new("/usr/bin/apt-get")
        .args(["indextargets", "--format", FORMAT, "Identifier: Packages"])
        .output();
    let listed = listed.map(|output| output.stdout).unwrap_or_default();
    archives(&String::from_utf8_lossy(&listed), suite.unwrap_or_default().trim_matches('"'))
}

/// Third parties' archives are left out, since an image would lack their keys.
fn archives(listed: &str, suite: &str) -> Vec<String> {
    let official = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
        ["Debian" | "Ubuntu", url, release, component] if url.starts_with("http") => {
            matches!(release.strip_prefix(suite)?, "" | "-updates" | "-security")
                .then(|| format!("deb {url} {release} {component}"))
        }
        _ => None,
    };
    listed.lines().filter_map(official).collect::<BTreeSet<_>>().into_iter().collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_systems_own_suites_are_taken() {
        let listed = "Debian http://a.test/ old main\nDebian http://a.test/ old main\n\
                      Debian http://a.test/ old-backports main\nDebian http://b.test/ old-security main\n\
                      Acme https://c.test/ old stable\nDebian file:/debs/ old main\n";
        assert_eq!(
            super::archives(listed, "old"),
            ["deb http://a.test/ old main", "deb http://b.test/ old-security main"]
        );
    }
}
