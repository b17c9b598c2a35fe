//! Makes an empty ext4 file system in a sparse file, by writing a few blocks. The guest has no mkfs,
//! and a node need not have one.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;

use crc::{CRC_16_MODBUS, Crc};
use rustix::fs::{FallocateFlags, fallocate};
use squeezy_util::Size;

use super::*;

const ROOT_INODE: u32 = 2;
const JOURNAL_INODE: u32 = 8;
const LOST_AND_FOUND_INODE: u32 = 11;

/// A structure on the disk, whose fields are little-endian.
struct Record(Vec<u8>);

impl Record {
    fn new(len: u32) -> Self {
        Self(vec![0; len as usize])
    }

    fn bytes(mut self, at: usize, bytes: &[u8]) -> Self {
        self.0[at..at + bytes.len()].copy_from_slice(bytes);
        self
    }

    fn u16(self, at: usize, value: u32) -> Self {
        self.bytes(at, &value.to_le_bytes()[..2])
    }

    fn u32(self, at: usize, value: u32) -> Self {
        self.bytes(at, &value.to_le_bytes())
    }
}

/// A bitmap of `count` bits, of which the first `used` are set. The padding bits are set too.
fn bitmap(used: u32, count: u32) -> Record {
    let mut bitmap = Record::new(BLOCK);
    for bit in (0..used).chain(count..8 * BLOCK) {
        bitmap.0[bit as usize / 8] |= 1 << (bit % 8);
    }
    bitmap
}

/// An inode whose content is one run of blocks.
fn inode(mode: u32, links: u32, first_block: u32, blocks: u32) -> Record {
    Record::new(INODE_BYTES)
        .u16(0x00, mode)
        .u32(0x04, blocks * BLOCK) // the size
        .u16(0x1a, links)
        .u32(0x1c, blocks * (BLOCK / 512)) // sectors
        .u32(0x20, 0x8_0000) // it has extents
        .u16(0x28, 0xf30a) // their header: the magic, how many there are, and how many fit
        .u16(0x2a, 1)
        .u16(0x2c, 4)
        .u16(0x38, blocks)
        .u32(0x3c, first_block)
        .u16(0x80, 32) // the size of the extra fields
}

/// A directory's block, whose entries are all directories.
fn directory(entries: &[(u32, &str)]) -> Record {
    const ENTRY_BYTES: u32 = 20;
    let entries = (0..).zip(entries).map(|(index, (inode, name))| {
        let is_last = index as usize + 1 == entries.len();
        let rest = BLOCK - index * ENTRY_BYTES;
        let len = if is_last { rest } else { ENTRY_BYTES };
        let name_len = u8::try_from(name.len()).unwrap_or_default();
        let entry = Record::new(len).u32(0, *inode).u16(4, len);
        entry.bytes(6, &[name_len, 2]).bytes(8, name.as_bytes()).0
    });
    Record(entries.flatten().collect())
}

/// The geometry of a new file system.
struct Layout {
    groups: u32,
    journal_blocks: u32,
    uuid: [u8; 16],
}

impl Layout {
    /// The first block of a group's bitmaps and inode table. In group 0, descriptors come first.
    fn tables(&self, group: u32) -> u32 {
        match group {
            0 => 1 + (self.groups * DESCRIPTOR_BYTES).div_ceil(BLOCK),
            _ => group * GROUP_BLOCKS,
        }
    }

    /// The root directory's block. The blocks of `lost+found` and the journal follow it.
    fn root_block(&self) -> u32 {
        self.tables(0) + TABLE_BLOCKS
    }

    fn used_blocks(&self, group: u32) -> u32 {
        match group {
            0 => self.root_block() + 2 + self.journal_blocks,
            _ => TABLE_BLOCKS,
        }
    }

    fn descriptor(&self, group: u32) -> Record {
        const CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);
        let (no_inode_bitmap, table_is_zero) = (1, 4);
        let (flags, used_inodes, directories) = match group {
            0 => (0, LOST_AND_FOUND_INODE, 2),
            _ if group + 1 == self.groups => (no_inode_bitmap, 0, 0),
            _ => (no_inode_bitmap | NO_BLOCK_BITMAP, 0, 0),
        };
        let tables = self.tables(group);
        let descriptor = Record::new(DESCRIPTOR_BYTES)
            .u32(0x00, tables)
            .u32(0x04, tables + 1)
            .u32(0x08, tables + 2)
            .u16(0x0c, GROUP_BLOCKS - self.used_blocks(group))
            .u16(0x0e, GROUP_INODES - used_inodes)
            .u16(0x10, directories)
            .u16(0x12, flags | table_is_zero)
            .u16(0x1c, GROUP_INODES - used_inodes); // how many have never been used
        let mut checksum = CRC.digest();
        for part in [&self.uuid[..], &group.to_le_bytes(), &descriptor.0[..0x1e]] {
            checksum.update(part);
        }
        descriptor.u16(0x1e, checksum.finalize().into())
    }

    fn superblock(&self, hash_seed: &[u8]) -> Record {
        let (blocks, inodes) = (self.groups * GROUP_BLOCKS, self.groups * GROUP_INODES);
        let used: u32 = (0..self.groups).map(|group| self.used_blocks(group)).sum();
        let journal = |value| if self.journal_blocks > 0 { value } else { 0 };
        Record::new(1024)
            .u32(0x00, inodes)
            .u32(0x04, blocks)
            .u32(0x0c, blocks - used)
            .u32(0x10, inodes - LOST_AND_FOUND_INODE)
            .u32(0x18, BLOCK.ilog2() - 10) // the sizes of a block and of a cluster
            .u32(0x1c, BLOCK.ilog2() - 10)
            .u32(0x20, GROUP_BLOCKS)
            .u32(0x24, GROUP_BLOCKS)
            .u32(0x28, GROUP_INODES)
            .u16(0x36, 0xffff) // no check is due after any number of mounts
            .u16(MAGIC.0, MAGIC.1)
            .u16(UNMOUNTED_CLEANLY.0, UNMOUNTED_CLEANLY.1)
            .u16(0x3c, 1) // after an error, go on
            .u32(0x4c, 1) // the revision
            .u32(0x54, LOST_AND_FOUND_INODE) // the first inode that is not reserved
            .u16(0x58, INODE_BYTES)
            .u32(HAS_JOURNAL.0, 0x228 | journal(HAS_JOURNAL.1)) // ext_attr, dir_index, sparse_super2
            .u32(0x60, 0x42) // filetype, extent
            .u32(0x64, 0x7b) // sparse_super, large_file, huge_file, uninit_bg, dir_nlink, extra_isize
            .bytes(0x68, &self.uuid)
            .u32(0xe0, journal(JOURNAL_INODE))
            .bytes(0xec, hash_seed)
            .bytes(0xfc, &[1]) // directories are hashed with half MD4
            .u16(0x15c, 32) // the least and the wanted size of an inode's extra fields
            .u16(0x15e, 32)
            .u32(0x160, 1) // hashes take names as signed
    }

    /// The journal's first block. Its fields are big-endian.
    fn journal(&self) -> Record {
        // The magic, the version, no sequence, its size, its first block and its first transaction.
        let fields = [0xc03b_3998, 4, 0, BLOCK, self.journal_blocks, 1, 1];
        Record::new(BLOCK)
            .bytes(0, fields.map(u32::to_be_bytes).as_flattened())
            .bytes(0x30, &self.uuid)
            .bytes(0x40, &1_u32.to_be_bytes()) // how many file systems use it
    }
}

/// Replaces what the file holds with a file system of `size`, rounded up to whole groups.
pub fn format(file: &File, size: Size, has_journal: bool) -> io::Result<()> {
    let mut random = [[0; 16]; 2];
    File::open("/dev/urandom")?.read_exact(random.as_flattened_mut())?;
    let groups = size.bytes().div_ceil(GROUP_BYTES).max(1);
    let layout = Layout {
        groups: groups.try_into().map_err(io::Error::other)?,
        journal_blocks: if has_journal { JOURNAL_BLOCKS } else { 0 },
        uuid: random[0],
    };
    file.set_len(0)?;
    file.set_len(groups * GROUP_BYTES)?;
    let write = |block: u32, record: Record| file.write_all_at(&record.0, offset_of(block));

    let descriptors = (0..layout.groups).flat_map(|group| layout.descriptor(group).0);
    write(1, Record(descriptors.collect()))?;
    for group in [layout.groups - 1, 0] {
        let block_bitmap = bitmap(layout.used_blocks(group), GROUP_BLOCKS);
        write(layout.tables(group), block_bitmap)?;
    }
    let inode_bitmap = bitmap(LOST_AND_FOUND_INODE, GROUP_INODES);
    write(layout.tables(0) + 1, inode_bitmap)?;

    let (root, lost) = (layout.root_block(), LOST_AND_FOUND_INODE);
    let root_entries = [(ROOT_INODE, "."), (ROOT_INODE, ".."), (lost, "lost+found")];
    write(root, directory(&root_entries))?;
    write(root + 1, directory(&[(lost, "."), (ROOT_INODE, "..")]))?;
    let mut inodes = vec![
        (ROOT_INODE, inode(0o40755, 3, root, 1)),
        (lost, inode(0o40700, 2, root + 1, 1)),
    ];
    if has_journal {
        // The `provision` option has the host allocate only the blocks that ext4 itself allocates.
        let (start, len) = (offset_of(root + 2), offset_of(JOURNAL_BLOCKS));
        fallocate(file, FallocateFlags::KEEP_SIZE, start, len)?;
        write(root + 2, layout.journal())?;
        inodes.push((JOURNAL_INODE, inode(0o100600, 1, root + 2, JOURNAL_BLOCKS)));
    }
    let mut table = Record::new(BLOCK);
    for (number, inode) in inodes {
        table = table.bytes(((number - 1) * INODE_BYTES) as usize, &inode.0);
    }
    write(layout.tables(0) + 2, table)?;

    // The superblock is last, so that a disk that was left half made counts as blank.
    if has_journal {
        file.sync_data()?;
    }
    file.write_all_at(&layout.superblock(&random[1]).0, SUPERBLOCK_AT)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;
    use std::process::Command;

    use super::*;

    #[test]
    fn e2fsck_finds_nothing_wrong_and_the_file_is_small() {
        for mib in [1, 129, 16 << 10, (16 << 10) + 1, 1 << 20] {
            for has_journal in [false, true] {
                let disk = tempfile::NamedTempFile::new().unwrap();
                assert!(matches!(inspect(disk.as_file()).unwrap(), State::Blank));
                format(disk.as_file(), Size::mib(mib), has_journal).unwrap();
                assert!(matches!(inspect(disk.as_file()).unwrap(), State::Usable));
                let checked = Command::new("/sbin/e2fsck")
                    .arg("-fn")
                    .arg(disk.path())
                    .output();
                let checked = checked.unwrap();
                let said = String::from_utf8_lossy(&checked.stdout);
                assert!(
                    checked.status.success() && !said.contains("? no"),
                    "{mib} MiB: {said}"
                );
                assert_eq!(
                    groups_in_use(disk.as_file()).unwrap().len(),
                    1 + usize::from(mib > 128)
                );
                let journal = u64::from(has_journal) * offset_of(JOURNAL_BLOCKS);
                let taken = disk.as_file().metadata().unwrap().blocks() * 512;
                assert!((journal..journal + (320 << 10)).contains(&taken));
            }
        }
    }
}
