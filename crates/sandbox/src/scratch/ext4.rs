//! Writes a new ext4 filesystem onto a device that reads as zeros.
//!
//! `mkfs.ext4` takes as long as all the rest of a job's start, and not every machine has it. This
//! writes a handful of blocks: there is no journal and no backup superblock, and groups are marked
//! uninitialised for the kernel to set up on first use. Field offsets follow the kernel's
//! `Documentation/filesystems/ext4`.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::UNIX_EPOCH;

pub(super) const BLOCK: u32 = 4096;
const GROUP_BLOCKS: u32 = BLOCK * 8;
const INODE_BYTES: u32 = 256;
const DESCRIPTOR_BYTES: u32 = 32;
/// One inode for every 8 KiB, as source trees and `node_modules` are mostly small files.
const BLOCKS_PER_INODE: u32 = 2;
const ROOT_INODE: u32 = 2;
/// The first inode that is not reserved. The caller's folders follow it.
const LOST_AND_FOUND: u32 = 11;
/// As many as keep every inode in the table's first block.
const MAX_FOLDERS: usize = 5;
const UUID: [u8; 16] = *b"pinfold scratch\0";

/// An empty folder in the root. Making it here spares the kernel from loading its allocator.
pub(crate) struct Folder {
    pub(crate) name: String,
    pub(crate) owner: (u32, u32),
}

/// Each group starts with its block bitmap, inode bitmap and inode table. In the first group the
/// superblock and the descriptors come before them, and a block for each folder after.
struct Layout {
    blocks: u32,
    groups: u32,
    group_inodes: u32,
    /// The caller's, not counting the root and `lost+found`.
    folders: u32,
}

impl Layout {
    fn new(blocks: u32, folders: u32) -> Self {
        let groups = blocks.div_ceil(GROUP_BLOCKS);
        let group_inodes =
            (blocks / BLOCKS_PER_INODE / groups).next_multiple_of(BLOCK / INODE_BYTES);
        let layout = Self { blocks, groups, group_inodes, folders };
        let last = groups - 1;
        if last > 0 && layout.size(last) < layout.used(last) + 64 {
            return Self::new(last * GROUP_BLOCKS, folders);
        }
        layout
    }

    fn size(&self, group: u32) -> u32 {
        GROUP_BLOCKS.min(self.blocks - group * GROUP_BLOCKS)
    }

    fn block_bitmap(&self, group: u32) -> u32 {
        match group {
            0 => 1 + (self.groups * DESCRIPTOR_BYTES).div_ceil(BLOCK),
            _ => group * GROUP_BLOCKS,
        }
    }

    fn first_data_block(&self, group: u32) -> u32 {
        self.block_bitmap(group) + 2 + self.group_inodes * INODE_BYTES / BLOCK
    }

    fn used(&self, group: u32) -> u32 {
        self.first_data_block(group) - group * GROUP_BLOCKS
            + if group == 0 { 2 + self.folders } else { 0 }
    }

    fn superblock(&self) -> Vec<u8> {
        let inodes = self.groups * self.group_inodes;
        let free: u32 = (0..self.groups).map(|group| self.size(group) - self.used(group)).sum();
        let mut bytes = Fields(vec![0; 1024]);
        bytes
            .u32(0x00, inodes)
            .u32(0x04, self.blocks)
            .u32(0x0C, free)
            .u32(0x10, inodes - LOST_AND_FOUND - self.folders);
        bytes.u32(0x18, 2).u32(0x1C, 2); // Blocks and clusters of 1024 << 2 bytes.
        bytes.u32(0x20, GROUP_BLOCKS).u32(0x24, GROUP_BLOCKS).u32(0x28, self.group_inodes);
        bytes.u16(0x36, 0xFFFF).u16(0x38, 0xEF53); // No forced check; the magic number.
        bytes.u16(0x3A, 1).u16(0x3C, 2).u32(0x4C, 1); // Clean; read-only after an error; revision.
        bytes.u32(0x54, LOST_AND_FOUND).u16(0x58, INODE_BYTES);
        bytes.u32(0x5C, 0x228); // ext_attr, dir_index, sparse_super2
        bytes.u32(0x60, 0x42); // filetype, extents
        bytes.u32(0x64, 0x7B); // sparse_super, large_file, huge_file, uninit_bg, dir_nlink, extra_isize
        bytes.put(0x68, &UUID).put(0xFC, &[1]).u32(0x160, 1); // Folders hash with signed half-MD4.
        bytes.u32(0x100, 0xC).u16(0x15C, 32).u16(0x15E, 32); // user_xattr, acl; inodes' extra size.
        bytes.0
    }

    fn descriptor(&self, group: u32) -> Vec<u8> {
        const INODES_UNINITIALISED: u32 = 1;
        const BLOCKS_UNINITIALISED: u32 = 2;
        const TABLE_ZEROED: u32 = 4;
        let (inodes, folders, flags) = match group {
            0 => (LOST_AND_FOUND + self.folders, 2 + self.folders, 0),
            _ if group + 1 == self.groups => (0, 0, INODES_UNINITIALISED),
            _ => (0, 0, INODES_UNINITIALISED | BLOCKS_UNINITIALISED),
        };
        let (bitmap, free_inodes) = (self.block_bitmap(group), self.group_inodes - inodes);
        let mut bytes = Fields(vec![0; DESCRIPTOR_BYTES as usize]);
        bytes.u32(0x00, bitmap).u32(0x04, bitmap + 1).u32(0x08, bitmap + 2);
        bytes
            .u16(0x0C, self.size(group) - self.used(group))
            .u16(0x0E, free_inodes)
            .u16(0x10, folders);
        bytes.u16(0x12, flags | TABLE_ZEROED).u16(0x1C, free_inodes);
        let checksum = crc16(UUID.iter().chain(&group.to_le_bytes()).chain(&bytes.0[..0x1E]));
        bytes.u16(0x1E, checksum.into());
        bytes.0
    }
}

pub(super) fn format(device: &File, bytes: u64, folders: &[Folder]) -> io::Result<()> {
    let blocks = u32::try_from(bytes / u64::from(BLOCK)).ok();
    let blocks = blocks.filter(|blocks| *blocks >= 64 && folders.len() <= MAX_FOLDERS);
    let layout = Layout::new(blocks.ok_or(io::ErrorKind::InvalidInput)?, folders.len() as u32);
    let (bitmaps, data, last) =
        (layout.block_bitmap(0), layout.first_data_block(0), layout.groups - 1);
    let block_bitmap = |group| bitmap(layout.used(group), layout.size(group));
    let at = |block: u32| block as usize * BLOCK as usize;
    let inode_at = |inode: u32| at(bitmaps + 2) + ((inode - 1) * INODE_BYTES) as usize;

    let descriptors: Vec<u8> =
        (0..layout.groups).flat_map(|group| layout.descriptor(group)).collect();
    let mut head = Fields(vec![0; at(bitmaps + 3)]);
    head.put(1024, &layout.superblock())
        .put(at(1), &descriptors)
        .put(at(bitmaps), &block_bitmap(0));
    head.put(at(bitmaps + 1), &bitmap(LOST_AND_FOUND + layout.folders, layout.group_inodes));
    head.put(inode_at(ROOT_INODE), &folder_inode(3 + layout.folders, data, (0, 0)));

    let lost_and_found = Folder { name: "lost+found".into(), owner: (0, 0) };
    let (mut root, mut children) = (vec![(ROOT_INODE, "."), (ROOT_INODE, "..")], Vec::new());
    for (index, folder) in (0..).zip([&lost_and_found].into_iter().chain(folders)) {
        let inode = LOST_AND_FOUND + index;
        head.put(inode_at(inode), &folder_inode(2, data + 1 + index, folder.owner));
        root.push((inode, &folder.name));
        children.extend(entries(&[(inode, "."), (ROOT_INODE, "..")]));
    }

    device.write_all_at(&head.0, 0)?;
    device.write_all_at(&[entries(&root), children].concat(), at(data) as u64)?;
    if last > 0 {
        device.write_all_at(&block_bitmap(last), at(layout.block_bitmap(last)) as u64)?;
    }
    Ok(())
}

/// The first `used` bits are set, and so is the padding from `size` on.
fn bitmap(used: u32, size: u32) -> Vec<u8> {
    let below = |end: u32, byte: u32| ((1u32 << end.saturating_sub(byte * 8).min(8)) - 1) as u8;
    (0..BLOCK).map(|byte| below(used, byte) | !below(size, byte)).collect()
}

/// A folder of one block.
fn folder_inode(links: u32, block: u32, (uid, gid): (u32, u32)) -> Vec<u8> {
    let now = UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs() as u32);
    let mut bytes = Fields(vec![0; INODE_BYTES as usize]);
    bytes.u16(0x00, 0o40755).u32(0x04, BLOCK).u16(0x1A, links).u32(0x1C, BLOCK / 512);
    bytes.u16(0x02, uid).u16(0x78, uid >> 16).u16(0x18, gid).u16(0x7A, gid >> 16);
    for time in [0x08, 0x0C, 0x10] {
        bytes.u32(time, now);
    }
    bytes.u32(0x20, 0x8_0000).u16(0x80, 32); // It uses extents; its extra size.
    bytes.u16(0x28, 0xF30A).u16(0x2A, 1).u16(0x2C, 4); // The header: one extent, of four.
    bytes.u16(0x38, 1).u32(0x3C, block); // The extent's length and start.
    bytes.0
}

/// A folder's block. Every entry is itself a folder, and the last takes up the rest.
fn entries(list: &[(u32, &str)]) -> Vec<u8> {
    let (mut bytes, mut at) = (Fields(vec![0; BLOCK as usize]), 0);
    for (index, (inode, name)) in list.iter().enumerate() {
        let length = if index + 1 == list.len() {
            BLOCK as usize - at
        } else {
            8 + name.len().next_multiple_of(4)
        };
        bytes
            .u32(at, *inode)
            .u16(at + 4, length as u32)
            .put(at + 6, &[name.len() as u8, 2])
            .put(at + 8, name.as_bytes());
        at += length;
    }
    bytes.0
}

fn crc16<'a>(bytes: impl Iterator<Item = &'a u8>) -> u16 {
    bytes.fold(0xFFFF, |crc, byte| {
        (0..8).fold(crc ^ u16::from(*byte), |crc, _| (crc >> 1) ^ ((crc & 1) * 0xA001))
    })
}

/// Little-endian fields at fixed offsets.
struct Fields(Vec<u8>);

impl Fields {
    fn put(&mut self, at: usize, bytes: &[u8]) -> &mut Self {
        self.0[at..at + bytes.len()].copy_from_slice(bytes);
        self
    }

    fn u16(&mut self, at: usize, value: u32) -> &mut Self {
        self.put(at, &value.to_le_bytes()[..2])
    }

    fn u32(&mut self, at: usize, value: u32) -> &mut Self {
        self.put(at, &value.to_le_bytes())
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use proptest::prelude::*;

    use super::*;

    fn passes_e2fsck(mib: u64) {
        let image = tempfile::NamedTempFile::new().unwrap();
        image.as_file().set_len(mib << 20).unwrap();
        let folder = |index| Folder { name: format!("folder{index}"), owner: (1 << 30, 1000) };
        let folders: Vec<_> = (0..mib % 6).map(folder).collect();
        format(image.as_file(), mib << 20, &folders).unwrap();
        assert!(u64::from(Layout::new(mib as u32 * 256, 0).blocks) >= mib * 256 * 96 / 100);
        let check =
            Command::new("e2fsck").arg("-fn").arg(image.path()).output().expect("e2fsprogs");
        let report = String::from_utf8_lossy(&check.stdout);
        assert!(check.status.success() && !report.contains('?'), "{mib} MiB: {report}");
    }

    #[test]
    fn sizes_at_the_edges_are_sound() {
        [1, 2, 127, 128, 129, 131, 1024, 1025, 16_384, 16_400, 204_800]
            .into_iter()
            .for_each(passes_e2fsck);
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(32))]

        #[test]
        fn any_size_is_sound(mib in 1u64..3000) {
            passes_e2fsck(mib);
        }
    }
}
