//! The data of a saved file. Its holes stay holes, and take no room in the snapshot.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};

use rustix::fs::SeekFrom::{Data as NextData, Hole as NextHole};
use rustix::fs::seek;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use squeezy_util::Size;

#[derive(Debug, Serialize, Deserialize)]
pub struct Data {
    /// Names the file that holds the extents, end to end.
    number: usize,
    extents: Vec<Range<u64>>,
    len: u64,
}

fn copy(from: &File, mut to: &File, extent: &Range<u64>) -> io::Result<()> {
    let len = extent.end - extent.start;
    match io::copy(&mut from.take(len), &mut to)? == len {
        true => Ok(()),
        false => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}

impl Data {
    /// Finds the extents of a file of `len` bytes.
    pub fn find(file: &File, len: u64, number: usize) -> io::Result<Self> {
        let (mut extents, mut end) = (Vec::new(), 0);
        while end < len {
            let start = match seek(file, NextData(end)) {
                Err(Errno::NXIO) => break,
                start => start?,
            };
            end = seek(file, NextHole(start))?;
            extents.push(start..end);
        }
        Ok(Self {
            number,
            extents,
            len,
        })
    }

    pub fn size(&self) -> Size {
        Size::new(self.extents.iter().map(|it| it.end - it.start).sum())
    }

    fn path(&self, dir: &Path) -> PathBuf {
        dir.join(format!("data-{}", self.number))
    }

    pub fn save(&self, mut from: &File, dir: &Path) -> io::Result<()> {
        let to = File::create_new(self.path(dir))?;
        self.extents.iter().try_for_each(|extent| {
            from.seek(SeekFrom::Start(extent.start))?;
            copy(from, &to, extent)
        })
    }

    /// `to` is empty.
    pub fn write(&self, dir: &Path, mut to: &File) -> io::Result<()> {
        let from = File::open(self.path(dir))?;
        for extent in &self.extents {
            to.seek(SeekFrom::Start(extent.start))?;
            copy(&from, to, extent)?;
        }
        match self.extents.last().map_or(0, |last| last.end) == self.len {
            true => Ok(()),
            false => to.set_len(self.len),
        }
    }
}
