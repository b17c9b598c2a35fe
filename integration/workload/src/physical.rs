//! Where this process's anonymous pages are in the guest's memory. Needs CAP_SYS_ADMIN.

use std::collections::{BTreeSet, HashMap};
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use crate::Result;
use crate::memory::{PAGE, Region};

const BLOCK: u64 = 2 << 20;
const PRESENT: u64 = 1 << 63;
const FILE_OR_SHARED: u64 = 1 << 61;
const FRAME: u64 = (1 << 55) - 1;

fn parse_range(text: &str) -> Result<Range<u64>> {
    let (start, end) = text.split_once('-').ok_or("not a range")?;
    Ok(u64::from_str_radix(start, 16)?..u64::from_str_radix(end, 16)?)
}

fn anonymous_in(range: Range<u64>) -> Result<Vec<u64>> {
    let page = PAGE as u64;
    let mut entries = vec![0; usize::try_from((range.end - range.start) / page * 8)?];
    File::open("/proc/self/pagemap")?.read_exact_at(&mut entries, range.start / page * 8)?;
    let entries = entries
        .as_chunks()
        .0
        .iter()
        .map(|entry| u64::from_ne_bytes(*entry));
    let anonymous = entries.filter(|entry| entry & (PRESENT | FILE_OR_SHARED) == PRESENT);
    Ok(anonymous.map(|entry| (entry & FRAME) * page).collect())
}

fn anonymous_pages() -> Result<Vec<u64>> {
    // Reading a page that was never written maps the kernel's one page of zeros.
    let unwritten = Region::map(PAGE, false)?;
    unwritten.is_intact();
    let address = unwritten.address() as u64;
    let zero_page = anonymous_in(address..address + PAGE as u64)?;

    let mut pages = Vec::new();
    for line in fs::read_to_string("/proc/self/maps")?.lines() {
        if !line.contains("[v") {
            pages.extend(anonymous_in(parse_range(
                line.split(' ').next().unwrap_or(""),
            )?)?);
        }
    }
    pages.retain(|page| !zero_page.contains(page));
    Ok(pages)
}

type Partition = HashMap<String, String>;

fn partition(key: &str, value: &str) -> Result<Partition> {
    let listing = fs::read_to_string("/proc/mem_partitions")?;
    let mut partitions = listing.lines().map(|line| {
        let fields = line.split(' ').filter_map(|field| field.split_once('='));
        fields
            .map(|(key, value)| (key.into(), value.into()))
            .collect::<Partition>()
    });
    Ok(partitions
        .find(|fields| fields[key] == value)
        .ok_or("no such partition")?)
}

fn extents(partition: &Partition) -> Result<Vec<Range<u64>>> {
    partition["extents"]
        .split_terminator(',')
        .map(parse_range)
        .collect()
}

fn list(blocks: impl Iterator<Item = u64>) -> String {
    let blocks: BTreeSet<u64> = blocks.collect();
    blocks.iter().map(|block| format!("{block} ")).collect()
}

/// The addresses of the blocks that it has pages in, by the page tables alone.
pub fn blocks() -> Result<String> {
    Ok(list(
        anonymous_pages()?.iter().map(|page| page - page % BLOCK),
    ))
}

/// The addresses of all blocks of its partition and its pod's.
pub fn pod_extents() -> Result<String> {
    let mine = partition("mine", "1")?;
    let all = [
        extents(&mine)?,
        extents(&partition("id", &mine["parent"])?)?,
    ]
    .concat();
    Ok(list(
        all.into_iter().flat_map(|extent| extent.step_by(2 << 20)),
    ))
}

/// Gives this process's partition and its count of pages, or fails if a page is elsewhere.
pub fn audit() -> Result<String> {
    let pages = anonymous_pages()?;
    let mine = partition("mine", "1")?;
    let extents = extents(&mine)?;
    match pages
        .iter()
        .find(|page| !extents.iter().any(|extent| extent.contains(page)))
    {
        Some(page) => Err(format!("{page:#x} is outside {}", mine["extents"]).into()),
        None => Ok(format!("{} {}", mine["id"], pages.len())),
    }
}
