//! What `pinfold volume` prints.

use std::path::Path;

use pinfold::{Collected, CommitInfo, FileInfo, FileKind, Files, Result, VolumeHealth, VolumeInfo};
use pinfold_model::units::format_size;

use crate::cli::output::{self, listing};

pub(super) fn volume(volume: &VolumeInfo, json: bool) -> Result<()> {
    if json { output::json(volume) } else { output::data(&volume.name) }
}

pub(super) fn volumes(volumes: &[VolumeInfo], json: bool) -> Result<()> {
    listing(json, ["NAME", "AGENT", "STORES", "CREATED"], volumes, |volume| {
        [
            volume.name.clone(),
            volume.agent.clone().unwrap_or("-".into()),
            format!("{}+{}", volume.data_shards, volume.parity_shards),
            output::ago(volume.created_unix),
        ]
    })
}

pub(super) fn files(files: &mut dyn Files, path: &Path, json: bool) -> Result<()> {
    let is_folder = files.stat(path, true).is_ok_and(|info| info.kind == FileKind::Folder);
    let list = if is_folder { files.list(path)? } else { vec![files.stat(path, false)?] };
    listing(json, ["MODE", "SIZE", "MODIFIED", "NAME"], &list, |file: &FileInfo| {
        let ending = match &file.link_target {
            Some(target) => format!(" -> {}", target.display()),
            None => if file.kind == FileKind::Folder { "/" } else { "" }.to_owned(),
        };
        let modified = output::ago(file.modified_unix.max(0) as u64);
        [
            format!("{:04o}", file.mode),
            format_size(file.size_bytes),
            modified,
            format!("{}{ending}", file.name.display()),
        ]
    })
}

pub(super) fn commit(commit: &CommitInfo, json: bool) -> Result<()> {
    if commit.degraded {
        output::warning("some stores missed this write; run `pinfold volume repair`");
    }
    if json { output::json(commit) } else { output::data(&format!("commit {}", commit.number)) }
}

pub(super) fn log(commits: &[CommitInfo], json: bool) -> Result<()> {
    listing(
        json,
        ["COMMIT", "ROOT", "MADE", "SIZE", "NAMES", "AUTHOR", "PATH"],
        commits,
        |commit| {
            [
                commit.number.to_string(),
                commit.root[..12].to_owned(),
                output::ago(commit.time_unix),
                format_size(commit.size_bytes),
                commit.names.to_string(),
                commit.author.clone(),
                format!("/{}", commit.path),
            ]
        },
    )
}

pub(super) fn collected(collected: &Collected, json: bool) -> Result<()> {
    let Collected { commits, packs, freed_bytes, held_back } = collected;
    if json {
        return output::json(collected);
    }
    let freed = format_size(*freed_bytes);
    output::data(&format!(
        "removed {} and {}, freed {freed}",
        count_of(*commits, "commit"),
        count_of(*packs, "pack")
    ))?;
    held_back.iter().try_for_each(|reason| output::data(&format!("held back: {reason}")))
}

/// A number with its noun, such as "1 commit" or "2 commits".
fn count_of(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Prints the result of `verify` or `repair`, and returns the status to exit with.
pub(super) fn health(health: &VolumeHealth, stores: &[String], json: bool) -> Result<u8> {
    let VolumeHealth { commits, blobs, repaired_pieces, lost, .. } = health;
    for (store, count) in stores.iter().zip(&health.bad_pieces).filter(|(_, count)| **count > 0) {
        output::warning(&format!("{store} has {}", count_of(*count, "missing or corrupt piece")));
    }
    health.lost_paths.iter().for_each(|path| output::warning(&format!("{path} cannot be read")));
    let summary = match lost {
        0 if health.is_sound() => "all is sound".to_owned(),
        0 => "nothing is lost; run `pinfold volume repair` once every store can be written"
            .to_owned(),
        _ => format!("{lost} cannot be rebuilt from the stores that answer"),
    };
    let repaired = if *repaired_pieces > 0 {
        format!(", and repaired {}", count_of(*repaired_pieces, "piece"))
    } else {
        String::new()
    };
    if json {
        output::json(health)?;
    } else {
        let checked = format!("{} and {}", count_of(*commits, "commit"), count_of(*blobs, "blob"));
        output::data(&format!("checked {checked}{repaired}: {summary}"))?;
    }
    Ok((!health.is_sound()).into())
}
