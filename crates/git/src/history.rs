//! Gives a shallow clone its history back to the nearest tag, from which builds often take their version.

use pinfold_model::units::MIB;
use pinfold_model::{Limits, Result};

use crate::sandbox::GitSandbox;

/// History may take one part in this many of the job's disk, and of the clone's time.
const SHARE: u64 = 4;

/// Deepens the clone in growing steps, until `git describe` gives what it would in a whole clone. That holds once none
/// of the commits after the tag is at the clone's edge.
///
/// Git never changes an object or a ref in place, so hard links are enough to keep a state to go back to. That is the
/// last one that a tag describes, or else the first. The script prints a line if it gave up with no tag.
const SCRIPT: &str = r#"
cd clone
is_described() {
    tag=$(git describe --abbrev=0 "$@" 2>/dev/null) || return 1
    [ ! -s .git/shallow ] || ! git rev-list HEAD "^refs/tags/$tag" -- | grep -qFf .git/shallow
}
deepen() (
    ulimit -f $((MAX_KIB * 2))
    seconds=$((deadline - $(date +%s)))
    [ "$seconds" -gt 0 ] &&
        timeout "$seconds" git -c fetch.unpackLimit=1 -c gc.auto=0 -c maintenance.auto=false fetch -q \
            --no-recurse-submodules --deepen="$1" origin "+${REF:-HEAD}:refs/pinfold/history" &&
        git update-ref -d refs/pinfold/history &&
        [ $(($(du -sk .git | cut -f1) - first_kib)) -le "$MAX_KIB" ]
)
keep() { rm -rf ../kept.git; cp -al .git ../kept.git; }

[ -s .git/shallow ] && ! is_described || exit 0
git ls-remote --tags origin >../tags && [ -s ../tags ] || exit 0
wanted=--tags
! grep -q '\^{}$' ../tags || wanted=
deadline=$(($(date +%s) + MAX_SECONDS))
first_kib=$(du -sk .git | cut -f1)
keep
step=32
while [ -s .git/shallow ] && ! is_described $wanted; do
    if [ "$step" -gt 1000000 ] || ! deepen "$step"; then
        gave_up=yes
        break
    fi
    ! is_described --tags || keep
    step=$((step * 4))
done
rm -rf .git
mv ../kept.git .git
is_described --tags || echo "${gave_up:-}"
"#;

/// Gives `false` if the nearest tag is too far back to fetch.
#[tracing::instrument(level = "debug", skip_all)]
pub(crate) fn fetch_to_nearest_tag(sandbox: &GitSandbox, job_limits: Limits) -> Result<bool> {
    let max_kib = job_limits.scratch_disk_mib * MIB / SHARE / 1024;
    let max_seconds = sandbox.limit_ms / SHARE / 1000;
    let printed = sandbox.run(&format!("MAX_KIB={max_kib} MAX_SECONDS={max_seconds}{SCRIPT}"))?;
    Ok(printed.trim().is_empty())
}
