//! The host's files that the guest may see. Each is an *export* in one of two *shares*, and each
//! share has its own file server.

mod exports;
pub mod server;
mod share;
mod source;
mod tree;

use std::collections::{HashMap, HashSet};
use std::io::ErrorKind;

use squeezy_error::{Context, Result};
use squeezy_logging::{log_failure, root};
use squeezy_state::VmDir;
use squeezy_state::process::ProcessId;
use squeezy_util::share::Share;

pub use self::exports::{Attached, ExportTable, Location};
use self::share::ServedDir;
pub use self::source::Source;

/// The directories that the VM's file servers serve. Each method blocks.
pub struct Shares(HashMap<Share, ServedDir>);

impl Shares {
    /// `servers` must have the file server of each share.
    pub fn open(dir: &VmDir, servers: &HashMap<Share, ProcessId>) -> Result<Self> {
        let served = servers.iter().map(|(share, server)| {
            let served = ServedDir::open(&dir.file(share.tag()), server.pid);
            Ok((*share, served.context("find the file server's namespace")?))
        });
        served.collect::<Result<_>>().map(Self)
    }

    /// Lists every export in the shares.
    pub fn locations(&self) -> Result<HashSet<Location>> {
        let mut locations = HashSet::new();
        for (&share, dir) in &self.0 {
            let numbers = dir.numbers().context("list the VM's exports")?;
            locations.extend(numbers.into_iter().map(|number| Location { share, number }));
        }
        Ok(locations)
    }

    pub fn attach(&self, location: &Location, source: Source) -> Result<()> {
        let attached = self.0[&location.share].attach(location.number, &source);
        attached.context(format_args!("share {:?}", source.export.path))
    }

    /// Removes an export. Returns false if it has to stay, because the guest is writing to it.
    pub fn withdraw(&self, location: &Location) -> bool {
        let dir = &self.0[&location.share];
        // Unmounting an upper directory unpins its entries, so make it read-only first. Any error
        // but EBUSY means that a supervisor died before it had mounted anything.
        let is_busy = |error: std::io::Error| error.kind() == ErrorKind::ResourceBusy;
        if location.share == Share::Images && dir.seal(location.number).is_err_and(is_busy) {
            return false;
        }
        let doing = format!("withdraw {}", location.guest_path());
        log_failure(&root(), dir.detach(location.number).context(doing));
        true
    }
}
