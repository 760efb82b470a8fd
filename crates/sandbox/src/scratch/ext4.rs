//! Writes a new ext4 filesystem onto a device that reads as zeros.
//!
//! `mkfs.ext4` takes as long as all the rest of a job's start, and not every machine has it. This writes a handful
//! of blocks: there is no backup superblock, and block groups are marked uninitialised for the kernel to set up on
//! first use. Offsets and field names follow the kernel's `Documentation/filesystems/ext4`.
//!
//! Each block group starts with its block bitmap, inode bitmap and inode table. In the first group, the superblock
//! and the group descriptors come before those. After them come a block for each folder, and then any journal.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::UNIX_EPOCH;

pub(super) const BLOCK_BYTES: u32 = 4096;
/// As many as one block of bitmap describes.
const BLOCKS_PER_GROUP: u32 = BLOCK_BYTES * 8;
const INODE_BYTES: u32 = 256;
const DESCRIPTOR_BYTES: u32 = 32;
/// One inode for every 8 KiB, as source trees and `node_modules` are mostly small files.
const BLOCKS_PER_INODE: u32 = 2;
/// The least room for data that makes a filesystem, or its last group, worth having.
const MIN_DATA_BLOCKS: u32 = 64;
const ROOT_INODE: u32 = 2;
const JOURNAL_INODE: u32 = 8;
/// The first inode that is not reserved. The caller's folders follow it.
const LOST_AND_FOUND_INODE: u32 = 11;
/// As many as keep every inode in the table's first two blocks.
const MAX_TOP_FOLDERS: usize = 21;
const UUID: [u8; 16] = *b"pinfold scratch\0";
/// Where an inode has its `i_block`, which holds the extent tree.
const EXTENT_TREE: std::ops::Range<usize> = 0x28..0x64;

/// An empty folder in the filesystem's root. Making it here spares the kernel from loading its allocator.
pub(crate) struct TopFolder {
    pub(crate) name: String,
    pub(crate) mode: u32,
    pub(crate) owner: (u32, u32),
}

/// The size of the journal, without which a crash can leave the filesystem inconsistent.
#[derive(Debug, Clone, Copy)]
pub(super) struct Journal {
    blocks: u32,
}

impl Journal {
    pub(super) const NONE: Self = Self { blocks: 0 };

    /// A 64th of the filesystem, from the kernel's minimum of 4 MiB up to 32 MiB.
    pub(super) fn for_size(filesystem_bytes: u64) -> Self {
        Self { blocks: (filesystem_bytes / u64::from(BLOCK_BYTES) / 64).clamp(1024, 8192) as u32 }
    }

    pub(super) fn bytes(self) -> u64 {
        u64::from(self.blocks * BLOCK_BYTES)
    }

    /// The first block of an empty journal. Unlike the rest of ext4, it is big-endian.
    fn superblock(self) -> Vec<u8> {
        let mut fields = Fields::zeroed(BLOCK_BYTES);
        fields.put(0x00, &0xC03B_3998u32.to_be_bytes()); // h_magic
        fields.put(0x04, &4u32.to_be_bytes()); // h_blocktype: a superblock of version 2
        fields.put(0x0C, &BLOCK_BYTES.to_be_bytes()); // s_blocksize
        fields.put(0x10, &self.blocks.to_be_bytes()); // s_maxlen
        fields.put(0x14, &1u32.to_be_bytes()); // s_first
        fields.put(0x18, &1u32.to_be_bytes()); // s_sequence
        fields.put(0x30, &UUID); // s_uuid
        fields.put(0x40, &1u32.to_be_bytes()); // s_nr_users
        fields.0
    }
}

/// Where everything is in a filesystem of a given size.
struct Geometry {
    blocks: u32,
    groups: u32,
    inodes_per_group: u32,
    /// The caller's folders, not counting the root and `lost+found`.
    top_folders: u32,
    journal: Journal,
}

impl Geometry {
    /// `blocks` includes the journal's.
    fn new(blocks: u32, top_folders: u32, journal: Journal) -> Self {
        let groups = blocks.div_ceil(BLOCKS_PER_GROUP);
        let inodes = (blocks - journal.blocks) / BLOCKS_PER_INODE;
        let inodes_per_group = (inodes / groups).next_multiple_of(BLOCK_BYTES / INODE_BYTES);
        let geometry = Self { blocks, groups, inodes_per_group, top_folders, journal };
        // A last group with little room beyond its own tables is left out.
        let last = groups - 1;
        if last > 0 && geometry.blocks_in(last) < geometry.used_blocks(last) + MIN_DATA_BLOCKS {
            return Self::new(last * BLOCKS_PER_GROUP, top_folders, journal);
        }
        geometry
    }

    fn blocks_in(&self, group: u32) -> u32 {
        BLOCKS_PER_GROUP.min(self.blocks - group * BLOCKS_PER_GROUP)
    }

    /// The block that holds the group's block bitmap. The inode bitmap and the inode table follow it.
    fn block_bitmap_at(&self, group: u32) -> u32 {
        match group {
            0 => 1 + (self.groups * DESCRIPTOR_BYTES).div_ceil(BLOCK_BYTES),
            _ => group * BLOCKS_PER_GROUP,
        }
    }

    fn first_data_block(&self, group: u32) -> u32 {
        self.block_bitmap_at(group) + 2 + self.inodes_per_group * INODE_BYTES / BLOCK_BYTES
    }

    /// With the root and `lost+found`.
    fn all_folders(&self) -> u32 {
        2 + self.top_folders
    }

    fn journal_at(&self) -> u32 {
        self.first_data_block(0) + self.all_folders()
    }

    fn used_blocks(&self, group: u32) -> u32 {
        match group {
            0 => self.journal_at() + self.journal.blocks,
            _ => self.first_data_block(group) - group * BLOCKS_PER_GROUP,
        }
    }

    fn free_blocks(&self, group: u32) -> u32 {
        self.blocks_in(group) - self.used_blocks(group)
    }

    /// All are in the first group.
    fn used_inodes(&self) -> u32 {
        LOST_AND_FOUND_INODE + self.top_folders
    }

    fn block_bitmap(&self, group: u32) -> Vec<u8> {
        bitmap(self.used_blocks(group), self.blocks_in(group))
    }

    fn journal_inode(&self) -> Vec<u8> {
        inode(0o100_600, 1, (0, 0), self.journal_at(), self.journal.blocks)
    }

    fn superblock(&self) -> Vec<u8> {
        const HAS_JOURNAL: u32 = 0x4;
        const COMPATIBLE_FEATURES: u32 = 0x228; // ext_attr, dir_index, sparse_super2
        let inodes = self.groups * self.inodes_per_group;
        let mut fields = Fields::zeroed(1024);
        fields.u32(0x00, inodes); // s_inodes_count
        fields.u32(0x04, self.blocks); // s_blocks_count_lo
        fields.u32(0x0C, (0..self.groups).map(|group| self.free_blocks(group)).sum()); // s_free_blocks_count_lo
        fields.u32(0x10, inodes - self.used_inodes()); // s_free_inodes_count
        fields.u32(0x18, 2); // s_log_block_size: 1024 << 2 bytes
        fields.u32(0x1C, 2); // s_log_cluster_size
        fields.u32(0x20, BLOCKS_PER_GROUP); // s_blocks_per_group
        fields.u32(0x24, BLOCKS_PER_GROUP); // s_clusters_per_group
        fields.u32(0x28, self.inodes_per_group); // s_inodes_per_group
        fields.u16(0x36, 0xFFFF); // s_max_mnt_count: no forced check
        fields.u16(0x38, 0xEF53); // s_magic
        fields.u16(0x3A, 1); // s_state: clean
        fields.u16(0x3C, 2); // s_errors: remount read-only
        fields.u32(0x4C, 1); // s_rev_level
        fields.u32(0x54, LOST_AND_FOUND_INODE); // s_first_ino
        fields.u16(0x58, INODE_BYTES); // s_inode_size
        fields.u32(0x5C, COMPATIBLE_FEATURES); // s_feature_compat
        fields.u32(0x60, 0x42); // s_feature_incompat: filetype, extents
        // s_feature_ro_compat: sparse_super, large_file, huge_file, uninit_bg, dir_nlink, extra_isize
        fields.u32(0x64, 0x7B);
        fields.put(0x68, &UUID); // s_uuid
        fields.put(0xFC, &[1]); // s_def_hash_version: half MD4
        fields.u32(0x100, 0xC); // s_default_mount_opts: user_xattr, acl
        fields.u16(0x15C, 32); // s_min_extra_isize
        fields.u16(0x15E, 32); // s_want_extra_isize
        fields.u32(0x160, 1); // s_flags: the hash is signed
        if self.journal.blocks > 0 {
            fields.u32(0x5C, COMPATIBLE_FEATURES | HAS_JOURNAL);
            fields.u32(0xE0, JOURNAL_INODE); // s_journal_inum
            fields.put(0xFD, &[1]); // s_jnl_backup_type: the next two are set
            fields.put(0x10C, &self.journal_inode()[EXTENT_TREE]); // s_jnl_blocks
            fields.u32(0x14C, self.journal.blocks * BLOCK_BYTES); // the journal's size, at the end of those
        }
        fields.0
    }

    fn group_descriptor(&self, group: u32) -> Vec<u8> {
        const INODES_UNINITIALISED: u32 = 1;
        const BLOCKS_UNINITIALISED: u32 = 2;
        const TABLE_ZEROED: u32 = 4;
        let (used_inodes, folders, flags) = match group {
            0 => (self.used_inodes(), self.all_folders(), 0),
            // The last group's bitmap is written out, since it marks the end of the filesystem.
            _ if group + 1 == self.groups => (0, 0, INODES_UNINITIALISED),
            _ => (0, 0, INODES_UNINITIALISED | BLOCKS_UNINITIALISED),
        };
        let block_bitmap_at = self.block_bitmap_at(group);
        let free_inodes = self.inodes_per_group - used_inodes;
        let mut fields = Fields::zeroed(DESCRIPTOR_BYTES);
        fields.u32(0x00, block_bitmap_at); // bg_block_bitmap_lo
        fields.u32(0x04, block_bitmap_at + 1); // bg_inode_bitmap_lo
        fields.u32(0x08, block_bitmap_at + 2); // bg_inode_table_lo
        fields.u16(0x0C, self.free_blocks(group)); // bg_free_blocks_count_lo
        fields.u16(0x0E, free_inodes); // bg_free_inodes_count_lo
        fields.u16(0x10, folders); // bg_used_dirs_count_lo
        fields.u16(0x12, flags | TABLE_ZEROED); // bg_flags
        fields.u16(0x1C, free_inodes); // bg_itable_unused_lo
        let checksum = crc16(UUID.iter().chain(&group.to_le_bytes()).chain(&fields.0[..0x1E]));
        fields.u16(0x1E, checksum.into()); // bg_checksum
        fields.0
    }
}

/// Makes a filesystem of `bytes`. The device must have room for the journal on top of that.
pub(super) fn format(
    device: &File,
    bytes: u64,
    top_folders: &[TopFolder],
    journal: Journal,
) -> io::Result<()> {
    let blocks = u32::try_from((bytes + journal.bytes()) / u64::from(BLOCK_BYTES))
        .map_err(|_| io::ErrorKind::InvalidInput)?;
    if blocks - journal.blocks < MIN_DATA_BLOCKS || top_folders.len() > MAX_TOP_FOLDERS {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    let geometry = Geometry::new(blocks, top_folders.len() as u32, journal);
    let block_bitmap_at = geometry.block_bitmap_at(0);
    let root_block = geometry.first_data_block(0);
    let offset = |block: u32| block as usize * BLOCK_BYTES as usize;
    let inode_offset =
        |number: u32| offset(block_bitmap_at + 2) + ((number - 1) * INODE_BYTES) as usize;

    // Everything up to the last block of the inode table that is in use goes out in one write.
    let head_bytes = inode_offset(geometry.used_inodes() + 1).next_multiple_of(offset(1));
    let mut head = Fields(vec![0; head_bytes]);
    head.put(1024, &geometry.superblock());
    for group in 0..geometry.groups {
        head.put(
            offset(1) + (group * DESCRIPTOR_BYTES) as usize,
            &geometry.group_descriptor(group),
        );
    }
    head.put(offset(block_bitmap_at), &geometry.block_bitmap(0));
    head.put(
        offset(block_bitmap_at + 1),
        &bitmap(geometry.used_inodes(), geometry.inodes_per_group),
    );
    // A folder has a link from its parent, one from itself, and one from each subfolder.
    let root_links = geometry.all_folders() + 1;
    head.put(inode_offset(ROOT_INODE), &folder_inode(root_links, 0o755, (0, 0), root_block));

    let lost_and_found = TopFolder { name: "lost+found".into(), mode: 0o755, owner: (0, 0) };
    let mut root_entries = vec![(ROOT_INODE, "."), (ROOT_INODE, "..")];
    let mut subfolder_blocks = Vec::new();
    for (index, folder) in (0..).zip([&lost_and_found].into_iter().chain(top_folders)) {
        let number = LOST_AND_FOUND_INODE + index;
        head.put(
            inode_offset(number),
            &folder_inode(2, folder.mode, folder.owner, root_block + 1 + index),
        );
        root_entries.push((number, &folder.name));
        subfolder_blocks.extend(folder_block(&[(number, "."), (ROOT_INODE, "..")]));
    }
    let mut data = [folder_block(&root_entries), subfolder_blocks].concat();
    if journal.blocks > 0 {
        head.put(inode_offset(JOURNAL_INODE), &geometry.journal_inode());
        data.extend(journal.superblock());
    }

    device.write_all_at(&head.0, 0)?;
    device.write_all_at(&data, offset(root_block) as u64)?;
    let last_group = geometry.groups - 1;
    if last_group > 0 {
        let bitmap_offset = offset(geometry.block_bitmap_at(last_group));
        device.write_all_at(&geometry.block_bitmap(last_group), bitmap_offset as u64)?;
    }
    Ok(())
}

/// A block in which the first `used` bits are set, and so is the padding from bit `size` on.
fn bitmap(used: u32, size: u32) -> Vec<u8> {
    let bits_below =
        |end: u32, byte: u32| ((1u32 << end.saturating_sub(byte * 8).min(8)) - 1) as u8;
    (0..BLOCK_BYTES).map(|byte| bits_below(used, byte) | !bits_below(size, byte)).collect()
}

fn folder_inode(links: u32, mode: u32, owner: (u32, u32), block: u32) -> Vec<u8> {
    inode(0o040_000 | mode, links, owner, block, 1)
}

/// An inode whose contents are one run of blocks.
fn inode(mode: u32, links: u32, (uid, gid): (u32, u32), first_block: u32, blocks: u32) -> Vec<u8> {
    let now = UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs() as u32);
    let mut fields = Fields::zeroed(INODE_BYTES);
    fields.u16(0x00, mode); // i_mode
    fields.u16(0x02, uid); // i_uid
    fields.u32(0x04, blocks * BLOCK_BYTES); // i_size_lo
    fields.u32(0x08, now); // i_atime
    fields.u32(0x0C, now); // i_ctime
    fields.u32(0x10, now); // i_mtime
    fields.u16(0x18, gid); // i_gid
    fields.u16(0x1A, links); // i_links_count
    fields.u32(0x1C, blocks * BLOCK_BYTES / 512); // i_blocks_lo
    fields.u32(0x20, 0x8_0000); // i_flags: it uses extents
    fields.u16(0x28, 0xF30A); // eh_magic
    fields.u16(0x2A, 1); // eh_entries
    fields.u16(0x2C, 4); // eh_max
    fields.u16(0x38, blocks); // ee_len
    fields.u32(0x3C, first_block); // ee_start_lo
    fields.u16(0x78, uid >> 16); // l_i_uid_high
    fields.u16(0x7A, gid >> 16); // l_i_gid_high
    fields.u16(0x80, 32); // i_extra_isize
    fields.0
}

/// The block of a folder with these inodes and names, all of which are folders.
fn folder_block(entries: &[(u32, &str)]) -> Vec<u8> {
    const FOLDER_TYPE: u8 = 2;
    let mut fields = Fields::zeroed(BLOCK_BYTES);
    let mut offset = 0;
    for (index, (inode, name)) in entries.iter().enumerate() {
        let is_last = index + 1 == entries.len();
        // The last entry takes up the rest of the block.
        let length = if is_last {
            BLOCK_BYTES as usize - offset
        } else {
            8 + name.len().next_multiple_of(4)
        };
        fields.u32(offset, *inode);
        fields.u16(offset + 4, length as u32);
        fields.put(offset + 6, &[name.len() as u8, FOLDER_TYPE]);
        fields.put(offset + 8, name.as_bytes());
        offset += length;
    }
    fields.0
}

/// CRC-16/MODBUS, which ext4 uses for group descriptors.
fn crc16<'a>(bytes: impl Iterator<Item = &'a u8>) -> u16 {
    let mut crc = 0xFFFF;
    for byte in bytes {
        crc ^= u16::from(*byte);
        for _ in 0..8 {
            crc = (crc >> 1) ^ ((crc & 1) * 0xA001);
        }
    }
    crc
}

/// An on-disk structure, filled in with little-endian fields at fixed offsets.
struct Fields(Vec<u8>);

impl Fields {
    fn zeroed(bytes: u32) -> Self {
        Self(vec![0; bytes as usize])
    }

    fn put(&mut self, offset: usize, bytes: &[u8]) {
        self.0[offset..offset + bytes.len()].copy_from_slice(bytes);
    }

    /// Writes the low half of `value`.
    fn u16(&mut self, offset: usize, value: u32) {
        self.put(offset, &value.to_le_bytes()[..2]);
    }

    fn u32(&mut self, offset: usize, value: u32) {
        self.put(offset, &value.to_le_bytes());
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use proptest::prelude::*;

    use super::*;

    fn assert_passes_e2fsck(mib: u64) {
        for journal in [Journal::NONE, Journal::for_size(mib << 20)] {
            let image = tempfile::NamedTempFile::new().unwrap();
            image.as_file().set_len((mib << 20) + journal.bytes()).unwrap();
            let folder = |index| TopFolder {
                name: format!("folder{index}"),
                mode: 0o1777,
                owner: (1 << 30, 1000),
            };
            let folders: Vec<_> = (0..mib % 6).map(folder).collect();
            format(image.as_file(), mib << 20, &folders, journal).unwrap();

            let geometry = Geometry::new(mib as u32 * 256 + journal.blocks, 0, journal);
            assert!(u64::from(geometry.blocks - journal.blocks) >= mib * 256 * 96 / 100);
            let check =
                Command::new("e2fsck").arg("-fn").arg(image.path()).output().expect("e2fsprogs");
            let report = String::from_utf8_lossy(&check.stdout);
            assert!(
                check.status.success() && !report.contains('?'),
                "{mib} MiB, {journal:?}: {report}"
            );
        }
    }

    #[test]
    fn sizes_at_the_edges_are_sound() {
        for mib in [1, 2, 124, 125, 127, 128, 129, 131, 1024, 1025, 16_384, 16_400, 204_800] {
            assert_passes_e2fsck(mib);
        }
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(32))]

        #[test]
        fn any_size_is_sound(mib in 1u64..3000) {
            assert_passes_e2fsck(mib);
        }
    }
}
