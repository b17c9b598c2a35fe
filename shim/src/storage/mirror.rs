//! A mirror is a copy of a ConfigMap, Secret, projected or downward API volume in a guest tmpfs.
//! virtio-fs would show the kubelet's updates too, but would raise no inotify event for them.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use protobuf::Message;
use rustix::fs::inotify::WatchFlags;
use rustix::fs::{Mode, OFlags, ResolveFlags, openat2, readlinkat};
use slog::warn;
use squeezy_api::client::Lease;
use squeezy_error::{Context, Error, Result};
use squeezy_protocol::agent::{Tree, TreeEntry};
use squeezy_protocol::guest::{MAX_MIRROR, StreamKind};
use tokio_util::task::AbortOnDropHandle;

use crate::inotify::{self, Changes};

const RETRY_PAUSE: Duration = Duration::from_millis(500);
const EVENTS: WatchFlags = (WatchFlags::CREATE.union(WatchFlags::DELETE))
    .union(WatchFlags::MOVE)
    .union(WatchFlags::MOVE_SELF)
    .union(WatchFlags::MODIFY)
    .union(WatchFlags::ATTRIB);
/// How many updates in a row must fail before the error is reported. An update fails if it races
/// with a write by the kubelet, which is over in milliseconds.
const MAX_FAILURES: usize = 5;

/// A volume's entries, by their paths below its root. The root itself has the empty path.
struct Listing(Vec<(PathBuf, Metadata)>);

impl Listing {
    /// Lists the volume, and watches each directory before reading it.
    fn of(root: &Path) -> io::Result<Self> {
        let mut found = vec![(PathBuf::new(), root.metadata()?)];
        let (mut next, mut size) = (0, 0);
        while let Some((path, metadata)) = found.get(next).cloned() {
            next += 1;
            // Each entry takes whole pages in the guest.
            size += metadata.len().max(1).next_multiple_of(4096);
            if size > MAX_MIRROR.bytes() {
                return Err(io::Error::other(format!("it is over {MAX_MIRROR}")));
            }
            if metadata.is_dir() {
                inotify::watch(&root.join(&path), EVENTS)?;
                for entry in root.join(&path).read_dir()? {
                    let entry = entry?;
                    found.push((path.join(entry.file_name()), entry.metadata()?));
                }
            }
        }
        Ok(Self(found))
    }

    fn is_same(&self, other: &Self) -> bool {
        let stamp = |(_, m): &(_, Metadata)| (m.ino(), m.len(), m.ctime(), m.ctime_nsec());
        self.0.iter().map(stamp).eq(other.0.iter().map(stamp))
    }

    fn read(&self, root: &Path) -> io::Result<Vec<u8>> {
        let (mut tree, top) = (Tree::new(), File::open(root)?);
        for (path, metadata) in &self.0 {
            tree.entries.push(TreeEntry {
                path: path.as_os_str().as_bytes().into(),
                mode: metadata.mode(),
                uid: metadata.uid(),
                gid: metadata.gid(),
                data: read_entry(&top, path, metadata)?,
                ..Default::default()
            });
        }
        if !self.is_same(&Self::of(root)?) {
            return Err(io::Error::other("it changed while it was read"));
        }
        Ok(tree.write_to_bytes()?)
    }
}

/// Reads a file's data or a symlink's target. No symlink is followed, whatever has changed below
/// `root` since the listing.
fn read_entry(root: &File, path: &Path, metadata: &Metadata) -> io::Result<Vec<u8>> {
    let within = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
    let open = |flags| openat2(root, path, flags | OFlags::CLOEXEC, Mode::empty(), within);
    let mut data = Vec::new();
    if metadata.is_symlink() {
        data = readlinkat(open(OFlags::PATH | OFlags::NOFOLLOW)?, "", data)?.into_bytes();
    } else if metadata.is_file() {
        let file = File::from(open(OFlags::RDONLY | OFlags::NONBLOCK)?);
        file.take(metadata.len()).read_to_end(&mut data)?;
    } else if !metadata.is_dir() {
        return Err(io::Error::other(format!("{path:?} is a special file")));
    }
    Ok(data)
}

struct Mirror {
    source: PathBuf,
    number: u64,
    lease: Arc<Lease>,
    sent: Listing,
    changes: Changes,
}

impl Mirror {
    async fn update(&mut self) -> Result<()> {
        let doing = format!("copy the volume {:?} into the VM", self.source);
        let listing = Listing::of(&self.source).context(&doing)?;
        if listing.is_same(&self.sent) {
            return Ok(());
        }
        let tree = listing.read(&self.source).context(&doing)?;
        let (pod, number, len) = (self.lease.pod, self.number, tree.len());
        let kind = StreamKind::Mirror { pod, number, len };
        self.lease.open_with(kind, &tree).await.context(&doing)?;
        self.sent = listing;
        Ok(())
    }

    async fn follow(mut self) {
        let mut failures = 0usize;
        loop {
            self.changes
                .next((failures > 0).then_some(RETRY_PAUSE))
                .await;
            match self.update().await {
                Ok(()) => failures = 0,
                Err(error) => {
                    failures = failures.saturating_add(1);
                    if failures == MAX_FAILURES {
                        warn!(self.lease.log, "{}", error);
                    }
                }
            }
        }
    }
}

/// Returns once the pod's tmpfs `number` has the first copy. Dropping the handle stops the updates.
pub async fn start(
    source: PathBuf,
    number: u64,
    lease: Arc<Lease>,
) -> Result<AbortOnDropHandle<()>> {
    let mut mirror = Mirror {
        source,
        number,
        lease,
        sent: Listing(Vec::new()),
        changes: Changes::new()?,
    };
    let mut tries = 1;
    while let Err(error) = mirror.update().await {
        if tries == MAX_FAILURES {
            return Err(Error::Invalid(error.to_string()));
        }
        tries += 1;
        tokio::time::sleep(RETRY_PAUSE / 10).await;
    }
    Ok(AbortOnDropHandle::new(tokio::spawn(mirror.follow())))
}
