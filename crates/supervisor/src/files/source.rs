//! Opens a host path that is to be exported.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{AtFlags, CWD, Mode, OFlags, ResolveFlags, StatxFlags, openat2, statx};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use squeezy_api::{EXPORT_TIMEOUT, Export, ExportKind};
use squeezy_error::{Context, Result, blocking, within};
use squeezy_util::erofs;
use squeezy_util::share::Share;

use super::tree::Tree;

/// What identifies an export. Containers that ask for equal keys share one export.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Key {
    /// The device and the inode, since the path may come to name another file.
    pub identity: (u64, u64),
    /// `None` for a layer, which is the same by whatever path it is reached.
    pub export: Option<Export>,
}

impl Key {
    pub fn share(&self) -> Share {
        match self.export.as_ref().map(|export| export.kind) {
            Some(ExportKind::Volume | ExportKind::Submount(_)) => Share::Volumes,
            _ => Share::Images,
        }
    }
}

/// A file or directory that is open, and ready to be put in a share.
pub struct Source {
    pub key: Key,
    pub(super) export: Export,
    pub(super) tree: Tree,
    /// A read-only mount of a scratch directory, used to stop the guest renaming its entries. The
    /// host mounts an upper directory by its path, as when it commits a container.
    pub(super) pin: Option<Tree>,
}

fn open_path(path: &Path, resolve: ResolveFlags) -> rustix::io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::CLOEXEC;
    openat2(CWD, path, flags, Mode::empty(), resolve)
}

/// Opens the root of the mount with this id, if that is what the path leads to. A pod can rename
/// the directories on the way, and put symlinks there.
fn open_submount(path: &Path, id: u64) -> io::Result<Option<OwnedFd>> {
    let found = match open_path(path, ResolveFlags::NO_SYMLINKS) {
        Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => return Ok(None),
        found => found?,
    };
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    let mount = statx(&found, "", flags, StatxFlags::MNT_ID)?.stx_mnt_id;
    Ok((mount == id).then_some(found))
}

impl Source {
    /// Returns `None` for a submount that has gone, or that another mount hides.
    pub async fn open(export: Export) -> Result<Option<Self>> {
        let doing = format!("share {:?}", export.path);
        let opened = blocking(move || Ok(Self::open_now(export)));
        let opened = within(EXPORT_TIMEOUT, "its file system", opened).await;
        (opened.context(&doing)??).context(&doing)
    }

    fn open_now(export: Export) -> io::Result<Option<Self>> {
        let found = match export.kind {
            ExportKind::Submount(id) => open_submount(&export.path, id)?,
            ExportKind::Disk => Some(open_path(&export.path, ResolveFlags::NO_SYMLINKS)?),
            _ => Some(open_path(&export.path, ResolveFlags::empty())?),
        };
        let Some(found) = found else {
            return Ok(None);
        };
        let tree = Tree::copy(&found, export.read_only)?;
        let pin = (export.kind == ExportKind::Scratch).then(|| Tree::copy(&found, true));
        let image = match export.kind {
            ExportKind::Layer => erofs::image_of(&found)?,
            _ => None,
        };
        Ok(Some(Self {
            pin: pin.transpose()?,
            key: Key {
                identity: image.map_or(tree.identity, |(_, stat)| (stat.dev(), stat.ino())),
                export: (export.kind != ExportKind::Layer).then(|| export.clone()),
            },
            export,
            tree,
        }))
    }
}
