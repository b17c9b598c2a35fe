//! The files that the supervisor shares with a VMM.

use std::fs::File;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use squeezy_error::{Context, Result};
use squeezy_state::vmm_file::VmmFile;

use super::{Started, Vmm};

/// The identity of each file, saved so that every supervisor of the VM opens the same files.
#[derive(Serialize, Deserialize)]
pub struct FilesRecord {
    boot: VmmFile,
    partitions: VmmFile,
    sleep: Option<VmmFile>,
    network: VmmFile,
}

/// An `O_PATH` descriptor of each shared file.
pub struct Files {
    /// The file that backs the guest's boot memory.
    pub boot: File,
    pub partitions: File,
    /// The identity of `partitions`, by which a shim opens that file.
    pub partitions_file: VmmFile,
    /// The file that holds the memory of sleeping containers.
    pub sleep: Option<Arc<File>>,
    /// The VM's network namespace.
    pub network: File,
}

impl FilesRecord {
    pub fn note(vmm: &dyn Vmm, started: &Started) -> Result<Self> {
        let partitions = vmm.partitions_file(started);
        let sleep = started.sleep_disk.map(|fd| VmmFile::note(started.file(fd)));
        Ok(Self {
            boot: VmmFile::note(started.file(started.boot_memory))?,
            partitions: VmmFile::note(partitions.context("find the file of the partitions")?)?,
            sleep: sleep.transpose()?,
            network: VmmFile::note(started.in_proc("ns/net"))?,
        })
    }

    pub fn find(&self) -> Result<Files> {
        let sleep = self.sleep.as_ref().map(VmmFile::find).transpose()?;
        Ok(Files {
            boot: self.boot.find()?,
            partitions: self.partitions.find()?,
            partitions_file: self.partitions.clone(),
            sleep: sleep.map(Arc::new),
            network: self.network.find()?,
        })
    }
}
