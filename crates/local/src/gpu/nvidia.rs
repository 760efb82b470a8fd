//! Joins the devices that `nvidia-smi` reports with the CDI entries that say how to expose them.
//!
//! The join starts from the devices. So one with several entries is found once, and an entry that
//! names no single device, such as `all`, is never used.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use pinfold_config::GpuSettings;
use pinfold_sandbox::{ToolError, ToolFailure, run_tool};

use super::{Gpu, Inventory, cdi, smi};

pub(super) fn discover(settings: &GpuSettings, inventory: &mut Inventory) {
    let entries = cdi::load(&settings.cdi_dirs, &mut inventory.problems);
    match devices(settings, &entries, &mut inventory.problems) {
        Ok(mut gpus) => {
            check_distinct_nodes(&mut gpus);
            inventory.gpus.extend(gpus);
        }
        // The machine has no driver. A search of `PATH` is denied permission if part of it is closed.
        Err(ToolError { source: ToolFailure::Io(error), .. })
            if entries.is_empty()
                && matches!(error.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied) => {}
        Err(error) => inventory.problems.push(error.to_string()),
    }
}

fn devices(
    settings: &GpuSettings,
    entries: &cdi::EditsByDevice,
    problems: &mut Vec<String>,
) -> Result<Vec<Gpu>, ToolError> {
    let query = |arguments: &[&str]| {
        let mut command = Command::new(&settings.nvidia_smi);
        run_tool(command.args(arguments).stdin(Stdio::null()), settings.tool_timeout)
    };
    let cards = query(&smi::QUERY)?;
    let listing = query(&["-L"])?;
    let mut gpus = Vec::new();
    for line in cards.lines().filter(|line| !line.trim().is_empty()) {
        let Some((index, card)) = smi::card(line) else {
            problems.push(smi::UnreadableLine(line.to_owned()).to_string());
            continue;
        };
        // Only this card's part of the listing is parsed, so that an unreadable line affects no other card.
        let mut parts =
            listing.split("\nGPU ").filter(|part| part.contains(&format!(" {})", card.id)));
        let part = format!("GPU {}", parts.next().unwrap_or_default());
        let slices = match smi::slices(&part) {
            Ok(slices) => slices,
            Err(error) => {
                gpus.push(Gpu { obstacle: Some(error.to_string()), ..card });
                continue;
            }
        };
        if slices.is_empty() {
            gpus.push(with_cdi_edits(card, entries, "gpu", &index.to_string()));
            continue;
        }
        let report = query(&["-q", "-x", "-i", &card.id])?;
        gpus.push(Gpu { obstacle: Some("it is split into MIG slices".into()), ..card.clone() });
        for slice in slices {
            // `1c.3g.20gb` is one of several compute instances in a `3g.20gb`.
            let shared = slice.profile.split('.').next().is_some_and(|part| part.ends_with('c'));
            let gpu = Gpu {
                id: slice.uuid.to_owned(),
                model: format!("{} MIG {}", card.model, slice.profile),
                vram_mib: smi::slice_memory_mib(&report, slice.index).unwrap_or(0),
                parent: Some(card.id.clone()),
                reset_name: None,
                obstacle: shared.then(|| "it shares memory with other compute instances".into()),
                ..card.clone()
            };
            gpus.push(with_cdi_edits(gpu, entries, "mig", &format!("{index}:{}", slice.index)));
        }
    }
    Ok(gpus)
}

/// NVIDIA's generator has three ways to name a device. The UUID comes first, as indexes can change.
fn with_cdi_edits(gpu: Gpu, entries: &cdi::EditsByDevice, kind: &str, index: &str) -> Gpu {
    let prefixed_index = format!("{kind}{index}");
    // Where the entries have UUIDs, an index is some other device's, which has since gone.
    let has_uuids = entries.keys().any(|name| name.get(..4) == gpu.id.get(..4));
    let names = if has_uuids { vec![&*gpu.id] } else { vec![&*gpu.id, index, &prefixed_index] };
    let missing = "no CDI specification names it: run `nvidia-ctk cdi generate`";
    match names.iter().find_map(|name| entries.get(*name)).cloned() {
        Some(Ok(edits)) => Gpu { edits, ..gpu },
        Some(Err(reason)) => Gpu { obstacle: Some(reason), ..gpu },
        None => Gpu { obstacle: Some(missing.into()), ..gpu },
    }
}

/// An entry must open its own card and no other, or a lock on one device would not cover it.
fn check_distinct_nodes(gpus: &mut [Gpu]) {
    let all: Vec<_> = gpus.iter().map(|gpu| (gpu.card().to_owned(), card_nodes(gpu))).collect();
    for (gpu, (card, nodes)) in gpus.iter_mut().zip(&all) {
        let shared = all.iter().any(|(other, theirs)| other != card && !theirs.is_disjoint(nodes));
        // guard: gpu-entry-opens-only-its-card
        if gpu.obstacle.is_none() && (shared || nodes.len() != 1) {
            gpu.obstacle = Some("its CDI entry does not have one /dev/nvidiaN of its own".into());
        }
    }
}

fn card_nodes(gpu: &Gpu) -> BTreeSet<PathBuf> {
    let nodes = gpu.edits.device_nodes.iter().filter(|node| {
        let number = node.path.to_str().and_then(|path| path.strip_prefix("/dev/nvidia"));
        number.is_some_and(|number| number.parse::<u32>().is_ok())
    });
    nodes.map(|node| node.host_path.as_ref().unwrap_or(&node.path).clone()).collect()
}
