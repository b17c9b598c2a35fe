//! A file that a VMM has open, such as the guest's memory, and that only `/proc` leads to.
//!
//! A guest that has compromised its VMM can put any other file at that descriptor. So each file's
//! inode is recorded before the VM has a pod, and root accepts no other inode.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use squeezy_error::{Context, Error, Result};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VmmFile {
    pub path: PathBuf,
    pub device: u64,
    pub inode: u64,
}

impl VmmFile {
    /// Records which file is at `path` now.
    pub fn note(path: PathBuf) -> Result<Self> {
        let metadata = path.metadata().context(path.display())?;
        Ok(Self {
            path,
            device: metadata.dev(),
            inode: metadata.ino(),
        })
    }

    /// Returns an `O_PATH` descriptor of the recorded file. Any other file there is never opened.
    pub fn find(&self) -> Result<File> {
        let name = self.path.display();
        let swapped = || Error::Lost(format!("the VMM no longer has its file at {name}"));
        let mut options = File::options();
        options.read(true).custom_flags(libc::O_PATH);
        let file = match options.open(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(swapped()),
            file => file.context(&name)?,
        };
        let metadata = file.metadata().context(&name)?;
        let is_same = (metadata.dev(), metadata.ino()) == (self.device, self.inode);
        is_same.then_some(file).ok_or_else(swapped)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_file_at_the_same_descriptor_is_refused() {
        let (memory, other) = (tempfile::tempfile().unwrap(), tempfile::tempfile().unwrap());
        let held = memory.try_clone().unwrap();
        let noted = VmmFile::note(squeezy_util::fd_path(&held)).unwrap();
        assert!(noted.find().is_ok());

        let mut held = held.into();
        rustix::io::dup2(other, &mut held).unwrap();
        assert!(matches!(noted.find(), Err(Error::Lost(_))));
    }
}
