//! The parts of ext4's on-disk format that the agent needs. The offsets are from the kernel's
//! `Documentation/filesystems/ext4`.
//!
//! Each group of a disk starts with its two bitmaps and its inode table, and stays marked as unused
//! until the kernel first needs it.

mod format;

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

pub use self::format::format;

pub const BLOCK: u32 = 4096;
const GROUP_BLOCKS: u32 = 8 * BLOCK;
pub const GROUP_BYTES: u64 = GROUP_BLOCKS as u64 * BLOCK as u64;
const GROUP_INODES: u32 = 8192;
const INODE_BYTES: u32 = 256;
const DESCRIPTOR_BYTES: u32 = 32;
/// A group's bitmaps and inode table.
const TABLE_BLOCKS: u32 = 2 + GROUP_INODES * INODE_BYTES / BLOCK;
/// ext4's minimum size for a journal.
const JOURNAL_BLOCKS: u32 = 1024;
/// A flag in a group's descriptor.
const NO_BLOCK_BITMAP: u32 = 2;

const SUPERBLOCK_AT: u64 = 1024;
const MAGIC: (usize, u32) = (0x38, 0xef53);
const UNMOUNTED_CLEANLY: (usize, u32) = (0x3a, 1);
const HAS_JOURNAL: (usize, u32) = (0x5c, 4);

pub enum State {
    Blank,
    Usable,
    /// The file system has no journal, and was not unmounted cleanly.
    Damaged,
}

pub fn inspect(file: &File) -> io::Result<State> {
    let mut superblock = [0; 128];
    match file.read_exact_at(&mut superblock, SUPERBLOCK_AT) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {}
        read => read?,
    }
    let field = |at: usize| u32::from(u16::from_le_bytes([superblock[at], superblock[at + 1]]));
    let has = |(at, flag)| field(at) & flag != 0;
    Ok(if field(MAGIC.0) != MAGIC.1 {
        State::Blank
    } else if has(UNMOUNTED_CLEANLY) || has(HAS_JOURNAL) {
        State::Usable
    } else {
        State::Damaged
    })
}

fn read(device: &File, block: u32, len: u32) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; len as usize];
    device.read_exact_at(&mut bytes, offset_of(block))?;
    Ok(bytes)
}

fn offset_of(block: u32) -> u64 {
    u64::from(block) * u64::from(BLOCK)
}

fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|index| bytes[at + index]))
}

/// The byte offset of each block group in which blocks have been allocated.
pub fn groups_in_use(device: &File) -> io::Result<Vec<u64>> {
    let groups = u32_at(&read(device, 0, BLOCK)?, 1024 + 4) / GROUP_BLOCKS;
    let descriptors = read(device, 1, groups * DESCRIPTOR_BYTES)?;
    let descriptors = (0..).zip(descriptors.chunks(DESCRIPTOR_BYTES as usize));
    let in_use =
        descriptors.filter(|(_, descriptor)| u32_at(descriptor, 0x12) & NO_BLOCK_BITMAP == 0);
    Ok(in_use.map(|(number, _)| number * GROUP_BYTES).collect())
}
