//! The host's files that the guest may see. Each is an *export* in one of two *shares*, and each
//! share has a virtiofsd that serves it.

mod erofs;
mod exports;
mod share;
mod source;
mod tree;
pub mod virtiofsd;

use std::collections::HashMap;
use std::io::ErrorKind;

use squeezy_host::error::{Context, Result};
use squeezy_host::process::ProcessId;
use squeezy_host::state::VmDir;
use squeezy_logging::{log_failure, root};
use squeezy_protocol::guest::Share;

pub use self::exports::{Exports, Place};
use self::share::ServedDir;
pub use self::source::Source;

/// The directories that the VM's virtiofsds serve. Each method blocks.
pub struct Shares(HashMap<Share, ServedDir>);

impl Shares {
    /// `servers` must have the virtiofsd of each share.
    pub fn open(dir: &VmDir, servers: &HashMap<Share, ProcessId>) -> Result<Self> {
        let served = servers.iter().map(|(share, server)| {
            let served = ServedDir::open(&dir.file(share.tag()), server.pid);
            Ok((*share, served.context("find virtiofsd's namespace")?))
        });
        served.collect::<Result<_>>().map(Self)
    }

    /// Lists all that is in the shares.
    pub fn places(&self) -> Result<Vec<Place>> {
        let mut places = Vec::new();
        for (&share, dir) in &self.0 {
            let numbers = dir.numbers().context("list the VM's exports")?;
            places.extend(numbers.into_iter().map(|number| Place { share, number }));
        }
        Ok(places)
    }

    pub fn attach(&self, place: &Place, source: Source) -> Result<()> {
        let attached = self.0[&place.share].attach(place.number, &source);
        attached.context(format_args!("share {:?}", source.key.export.path))
    }

    /// Removes an export. Returns false if it has to stay, because the guest is writing to it.
    pub fn withdraw(&self, place: &Place) -> bool {
        let dir = &self.0[&place.share];
        // An upper directory's pins go with its mount, so the guest must not be able to write by
        // then. Any other error means that a supervisor died before it had mounted anything.
        let is_busy = |error: std::io::Error| error.kind() == ErrorKind::ResourceBusy;
        if place.share == Share::Images && dir.seal(place.number).is_err_and(is_busy) {
            return false;
        }
        let doing = format!("withdraw {}", place.guest_path());
        log_failure(&root(), dir.detach(place.number).context(doing));
        true
    }
}
