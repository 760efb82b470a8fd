//! Lays a local repository's uncommitted changes over its clone, so that the job sees the tracked
//! files as they are on disk, and its patch applies there.

use pinfold_model::{RepoReport, Result};

use crate::sandbox::GitSandbox;

/// Builds a tree as `git stash create` would, under the source's own settings for modes, line ends
/// and sparse checkouts. The source is read-only, so the index and the new objects are elsewhere.
///
/// - Files have other owners and devices in this sandbox. Without `checkStat=minimal`, Git would take
///   each for changed, and pass it through filters whose programs are not here.
/// - Git LFS cannot store a file in the source, so one that was edited comes whole.
/// - The second `add` is for files that Git was told to overlook. Their marks can be cleared only once
///   the first has resolved any conflicts. In a sparse checkout, Git unmarks what is on disk itself.
///
/// `URL` is the source's Git folder. It prints the tree, or an empty line if that is the commit's, and then the untracked names.
const SCRIPT: &str = r#"
[ "$(git --git-dir="$URL" rev-parse --is-bare-repository)" = false ] && [ -f "$URL/index" ] || exit 0
history=$(git --git-dir="$URL" rev-parse --git-common-dir)
mkdir objects
cp -p "$URL/index" index
chmod u+w index
in_source() {
    GIT_INDEX_FILE=$PWD/index GIT_OBJECT_DIRECTORY=$PWD/objects GIT_ALTERNATE_OBJECT_DIRECTORIES=\"$history/objects\" \
        git -C "$WORK_TREE" --git-dir="$URL" --work-tree=. \
        -c core.fsmonitor=false -c core.splitIndex=false -c core.safecrlf=false \
        -c core.hooksPath=/dev/null -c core.quotePath=false -c core.checkStat=minimal \
        -c filter.lfs.clean= -c filter.lfs.process= -c filter.lfs.required=false "$@"
}
in_source add --update
in_source ls-files -z >tracked
in_source update-index --no-assume-unchanged -z --stdin <tracked
[ "$(in_source config --bool core.sparseCheckout)" = true ] ||
    in_source update-index --no-skip-worktree -z --stdin <tracked
in_source -c core.sparseCheckout=false add --update
tree=$(in_source write-tree)
committed=$(git -C clone rev-parse 'HEAD^{tree}')
if [ "$tree" = "$committed" ]; then
    echo
else
    printf '%s\n^%s\n' "$tree" "$committed" | in_source pack-objects -q --revs --stdout >changes.pack
    git -C clone unpack-objects -q <changes.pack
    git -C clone read-tree --reset -u "$tree"
    git -C clone update-ref refs/pinfold/base "$tree"
    echo "$tree"
fi
in_source ls-files --others --exclude-standard --directory --no-empty-directory >untracked
head -n 100 untracked
more=$(($(wc -l <untracked) - 100))
[ "$more" -le 0 ] || echo "… and $more more"
"#;

/// Adds the resulting tree to `report`, and the untracked files that stay behind.
#[tracing::instrument(level = "debug", skip_all)]
pub(crate) fn apply_uncommitted_changes(
    sandbox: &GitSandbox,
    report: &mut RepoReport,
) -> Result<()> {
    let printed = sandbox.run(SCRIPT).map_err(|error| {
        let hint = format!("{}; or write PATH#HEAD to take only what is committed", error.hint);
        error.with_hint(hint)
    })?;
    let mut lines = printed.lines().map(str::to_owned);
    report.tree = lines.next().filter(|tree| !tree.is_empty());
    report.untracked = lines.collect();
    Ok(())
}
