//! Joins the devices that `nvidia-smi` reports with the CDI entries that say how to expose them.
//!
//! The join starts from the devices. So one with several entries is found once, and an entry that
//! names no single device, such as `all`, is never used.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use pinfold_engine::GpuSettings;
use pinfold_sandbox::run_tool;

use super::{Gpu, Inventory, cdi, smi};

pub(super) fn discover(settings: &GpuSettings, found: &mut Inventory) {
    let entries = cdi::load(&settings.cdi_dirs, &mut found.problems);
    match devices(settings, &entries, &mut found.problems) {
        Ok(mut gpus) => {
            check_apart(&mut gpus);
            found.gpus.extend(gpus);
        }
        // A machine without the driver. The second is how a search ends if part of `PATH` is closed.
        Err(error)
            if entries.is_empty()
                && matches!(error.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied) => {}
        Err(error) => found.problems.push(error.to_string()),
    }
}

fn devices(
    settings: &GpuSettings,
    entries: &cdi::Devices,
    problems: &mut Vec<String>,
) -> io::Result<Vec<Gpu>> {
    let ask = |arguments: &[&str]| {
        let mut command = Command::new(&settings.nvidia_smi);
        run_tool(command.args(arguments).stdin(Stdio::null()), settings.tool_timeout)
    };
    let (cards, listing, mut gpus) = (ask(&smi::QUERY)?, ask(&["-L"])?, Vec::new());
    for line in cards.lines().filter(|line| !line.trim().is_empty()) {
        let Some((index, card)) = smi::card(line) else {
            problems.push(smi::unreadable(line));
            continue;
        };
        let mut parts =
            listing.split("\nGPU ").filter(|part| part.contains(&format!(" {})", card.id)));
        let part = format!("GPU {}", parts.next().unwrap_or_default());
        let own = match smi::slices(&part) {
            Ok(slices) => slices,
            Err(why) => {
                gpus.push(Gpu { obstacle: Some(why), ..card });
                continue;
            }
        };
        if own.is_empty() {
            gpus.push(join(card, entries, "gpu", &index.to_string()));
            continue;
        }
        let report = ask(&["-q", "-x", "-i", &card.id])?;
        gpus.push(Gpu { obstacle: Some("it is split into MIG slices".into()), ..card.clone() });
        for slice in own {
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
            gpus.push(join(gpu, entries, "mig", &format!("{index}:{}", slice.index)));
        }
    }
    Ok(gpus)
}

/// NVIDIA's generator has three ways to name a device. The UUID comes first, as indexes can change.
fn join(gpu: Gpu, entries: &cdi::Devices, kind: &str, index: &str) -> Gpu {
    let names = [&*gpu.id, index, &format!("{kind}{index}")];
    // Where the entries have UUIDs, an index is some other device's, which has since gone.
    let has_uuids = entries.keys().any(|name| name.get(..4) == gpu.id.get(..4));
    let names = &names[..if has_uuids { 1 } else { 3 }];
    let missing = "no CDI specification names it: run `nvidia-ctk cdi generate`";
    match names.iter().find_map(|name| entries.get(*name)).cloned() {
        Some(Ok(edits)) => Gpu { edits, ..gpu },
        Some(Err(why)) => Gpu { obstacle: Some(why), ..gpu },
        None => Gpu { obstacle: Some(missing.into()), ..gpu },
    }
}

/// An entry must open its own card and no other, or a lock on one device would not cover it.
fn check_apart(gpus: &mut [Gpu]) {
    let all: Vec<_> = gpus.iter().map(|gpu| (gpu.card().to_owned(), card_nodes(gpu))).collect();
    for (gpu, (card, nodes)) in gpus.iter_mut().zip(&all) {
        let shared = all.iter().any(|(other, theirs)| other != card && !theirs.is_disjoint(nodes));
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
