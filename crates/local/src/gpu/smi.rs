//! Parses what `nvidia-smi` prints.

use pinfold_model::GpuDriver;

use super::Gpu;

pub(super) const QUERY: [&str; 2] =
    ["--query-gpu=index,uuid,name,memory.total,compute_cap", "--format=csv,noheader,nounits"];

#[derive(Debug, thiserror::Error)]
#[error("nvidia-smi printed a line that Pinfold cannot read: {0:?}")]
pub(super) struct UnreadableLine(pub(super) String);

/// A part of a card, under NVIDIA's Multi-Instance GPU.
#[derive(Debug, PartialEq)]
pub(super) struct MigSlice<'a> {
    pub(super) parent: &'a str,
    pub(super) index: u32,
    pub(super) profile: &'a str,
    pub(super) uuid: &'a str,
}

/// One line of the answer to [`QUERY`]: the device's index, and the device.
pub(super) fn card(line: &str) -> Option<(u32, Gpu)> {
    let fields: Vec<_> = line.split(',').collect();
    let [index, uuid, name @ .., memory, version] = &fields[..] else { return None };
    let uuid = Some(uuid.trim()).filter(|uuid| is_uuid(uuid, "GPU-") && !name.is_empty())?;
    // An unknown figure is printed as `[N/A]`, and then meets no minimum.
    let vram_mib = memory.trim().parse().unwrap_or(0);
    let gpu = Gpu {
        compute_cap: version.trim().parse().ok(),
        reset_name: Some(uuid.to_owned()),
        ..Gpu::new(uuid, GpuDriver::Cuda, name.join(",").trim(), vram_mib)
    };
    Some((index.trim().parse().ok()?, gpu))
}

/// Parses the output of `-L`. An unreadable slice is an error, or its parent would be taken for an undivided card.
pub(super) fn slices(listing: &str) -> Result<Vec<MigSlice<'_>>, UnreadableLine> {
    let mut parent = None;
    let mut slices = Vec::new();
    for line in listing.lines().map(str::trim) {
        let uuid = line.rsplit_once("(UUID: ").and_then(|(_, rest)| rest.strip_suffix(')'));
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["GPU", ..] => parent = uuid,
            ["MIG", ref rest @ ..] => {
                let slice = || {
                    let [profile, "Device", index, ..] = rest[..] else { return None };
                    let index = index.strip_suffix(':')?.parse().ok()?;
                    let uuid = uuid.filter(|uuid| is_uuid(uuid, "MIG-"))?;
                    Some(MigSlice { parent: parent?, index, profile, uuid })
                };
                slices.push(slice().ok_or_else(|| UnreadableLine(line.to_owned()))?);
            }
            _ => {}
        }
    }
    Ok(slices)
}

/// Parses the output of `-q -x` for one device. A profile's name only gives a figure that is rounded up.
pub(super) fn slice_memory_mib(report: &str, index: u32) -> Option<u64> {
    fn element_text<'a>(text: &'a str, tag: &str) -> Option<&'a str> {
        Some(text.split_once(&format!("<{tag}>"))?.1.split_once(&format!("</{tag}>"))?.0.trim())
    }
    let mut slices = element_text(report, "mig_devices")?.split("</mig_device>");
    let slice = slices.find(|slice| element_text(slice, "index") == Some(&index.to_string()))?;
    element_text(element_text(slice, "fb_memory_usage")?, "total")?
        .strip_suffix(" MiB")?
        .parse()
        .ok()
}

fn is_uuid(text: &str, prefix: &str) -> bool {
    text.starts_with(prefix) && text.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-')
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(64))]

        #[test]
        fn a_card_reads_back_whatever_its_name(
            index in 0u32..16, name in "[A-Z][A-Za-z0-9 ,()-]{0,20}[0-9]", mib in prop::option::of(1u64..1 << 20),
        ) {
            let memory = mib.map_or("[N/A]".into(), |mib| mib.to_string());
            let (found, gpu) = card(&format!("{index}, GPU-1a, {name}, {memory}, 8.6")).unwrap();
            prop_assert_eq!((found, gpu.model, gpu.vram_mib), (index, name, mib.unwrap_or(0)));
            prop_assert_eq!(gpu.compute_cap, "8.6".parse().ok());
        }

        #[test]
        fn no_id_can_leave_the_folder_of_locks(id in "[a-f./]{1,4}") {
            let plain = !id.contains(['.', '/']);
            let (line, listing) = (
                format!("0, GPU-{id}, A, 1, 8.0"),
                format!("GPU 0: A (UUID: GPU-a)\n  MIG 1g.5gb Device 0: (UUID: MIG-{id})"),
            );
            prop_assert_eq!((card(&line).is_some(), slices(&listing).is_ok()), (plain, plain));
        }

        #[test]
        fn each_slice_belongs_to_the_card_above_it(counts in prop::collection::vec(0u32..4, 0..4)) {
            let (mut listing, mut expected) = (String::new(), Vec::new());
            for (card, count) in counts.into_iter().enumerate() {
                listing += &format!("GPU {card}: NVIDIA A100 (UUID: GPU-{card})\n");
                for index in 0..count {
                    listing += &format!("  MIG 1g.5gb      Device {index:2}: (UUID: MIG-{card}-{index})\n");
                    expected.push(format!("GPU-{card} {index} 1g.5gb MIG-{card}-{index}"));
                }
            }
            let show = |slice: &MigSlice| format!("{} {} {} {}", slice.parent, slice.index, slice.profile, slice.uuid);
            prop_assert_eq!(slices(&listing).unwrap().iter().map(show).collect::<Vec<_>>(), expected);
        }

        #[test]
        fn a_slices_memory_is_its_own(sizes in prop::collection::vec(1u64..99_999, 0..4), index in 0u32..4) {
            let usage = |tag, mib| format!("<{tag}_memory_usage>\n<total>{mib} MiB</total></{tag}_memory_usage>");
            let slice = |(index, mib): (usize, &u64)| {
                format!("<mig_device><index>{index}</index>{}{}</mig_device>", usage("bar1", 7), usage("fb", *mib))
            };
            let all: String = sizes.iter().enumerate().map(slice).collect();
            let report = format!("<gpu><mig_devices>{all}</mig_devices>{}</gpu>", usage("fb", 1 << 20));
            prop_assert_eq!(slice_memory_mib(&report, index), sizes.get(index as usize).copied());
        }
    }
}
