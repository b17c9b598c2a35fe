//! The node's snapshots, on its disk. A guest writes each one's image, and nothing here reads it.
//!
//! ```text
//! ID/image       what the guest wrote
//! ID/info.json   an Info
//! ID.new/        a snapshot that is being taken, locked by its taker
//! ```
//!
//! Each change is made under a lock on the directory. Everything here blocks.

use std::cmp::Reverse;
use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use squeezy_error::Context;
use squeezy_util::{Size, disk_room, tolerate};

/// How many hexadecimal digits an id has.
pub const ID_DIGITS: usize = 32;
const IMAGE: &str = "image";
const INFO: &str = "info.json";
const DRAFT: &str = ".new";

#[derive(Clone)]
pub struct Store {
    pub dir: PathBuf,
    /// The most that all images together may take.
    pub max_size: Size,
}

/// What the host knows of a snapshot.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Info {
    pub pool: String,
    /// The container that it was taken from, and that container's image.
    pub container: String,
    pub image: Option<String>,
    pub created: SystemTime,
    pub last_used: SystemTime,
    /// How many containers have been restored from it.
    pub uses: u64,
}

#[derive(Clone, Debug)]
pub struct Snapshot {
    pub id: String,
    pub info: Info,
    pub size: Size,
    pub image: PathBuf,
}

pub enum Lookup {
    Found(Snapshot),
    /// There is none, and the caller is to take it.
    Missing(Draft),
    /// Another process is taking it.
    Pending,
}

/// The right to take a snapshot. Dropping it removes what has been written.
pub struct Draft {
    store: Store,
    snapshot: Snapshot,
    _lock: File,
}

fn is_id(name: &str) -> bool {
    name.len() == ID_DIGITS && name.bytes().all(|byte| byte.is_ascii_hexdigit())
}

fn remove_dir(dir: &Path) -> io::Result<()> {
    tolerate(ErrorKind::NotFound, fs::remove_dir_all(dir))
}

fn write_info(dir: &Path, info: &Info) -> io::Result<()> {
    let draft = dir.join(INFO).with_extension("new");
    fs::write(&draft, serde_json::to_vec(info)?)?;
    fs::rename(draft, dir.join(INFO))
}

/// Locks a draft's directory, unless its taker has.
fn try_lock(dir: &Path) -> io::Result<Option<File>> {
    let file = File::open(dir)?;
    match file.try_lock() {
        Ok(()) => Ok(Some(file)),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

impl Snapshot {
    /// Unlike the id, this differs from that of any earlier snapshot of the same container.
    pub fn name(&self) -> String {
        let created = self.info.created.duration_since(SystemTime::UNIX_EPOCH);
        format!("{}-{}", self.id, created.unwrap_or_default().as_nanos())
    }
}

impl Store {
    /// Refuses a directory in which another user could plant a snapshot.
    fn lock(&self) -> io::Result<File> {
        let dir = File::open(&self.dir).io_context(format_args!("open {:?}", self.dir))?;
        let (stat, user) = (dir.metadata()?, rustix::process::geteuid().as_raw());
        if stat.uid() != user || stat.mode() & 0o022 != 0 {
            let cause = format!("users other than root can write to {:?}", self.dir);
            return Err(io::Error::other(cause));
        }
        dir.lock().map(|()| dir)
    }

    fn read(&self, id: &str) -> io::Result<Snapshot> {
        let (dir, id) = (self.dir.join(id), id.into());
        let (info, image) = (fs::read(dir.join(INFO))?, dir.join(IMAGE));
        Ok(Snapshot {
            id,
            info: serde_json::from_slice(&info)?,
            size: Size::new(image.metadata()?.len()),
            image,
        })
    }

    /// The snapshots, with the last used first, and the size of those being taken. Removes what a
    /// crash has left. The caller holds the lock.
    fn scan(&self) -> io::Result<(Vec<Snapshot>, Size)> {
        let (mut all, mut pending) = (Vec::new(), Size::ZERO);
        let entries = fs::read_dir(&self.dir).io_context(format_args!("list {:?}", self.dir))?;
        for entry in entries {
            let entry = entry?;
            let (name, path) = (
                entry.file_name().to_string_lossy().into_owned(),
                entry.path(),
            );
            if is_id(&name) {
                match self.read(&name) {
                    Ok(snapshot) => all.push(snapshot),
                    Err(_) => remove_dir(&path)?,
                }
            } else if name.strip_suffix(DRAFT).is_some_and(is_id) {
                let size = path.join(IMAGE).metadata().map_or(0, |image| image.len());
                match try_lock(&path)? {
                    Some(_abandoned) => remove_dir(&path)?,
                    None => pending = pending + Size::new(size),
                }
            }
        }
        all.sort_by_key(|snapshot| Reverse(snapshot.info.last_used));
        Ok((all, pending))
    }

    /// The snapshots, with the last used first.
    pub fn list(&self) -> io::Result<Vec<Snapshot>> {
        match self.dir.try_exists()? {
            true => self.lock().and_then(|_lock| Ok(self.scan()?.0)),
            false => Ok(Vec::new()),
        }
    }

    /// `info` describes the snapshot that the caller would take.
    pub fn look_up(&self, id: &str, info: Info) -> io::Result<Lookup> {
        let mut private = DirBuilder::new();
        let made = private.recursive(true).mode(0o700).create(&self.dir);
        made.io_context(format_args!("make {:?}", self.dir))?;
        let _lock = self.lock()?;
        if let Ok(snapshot) = self.read(id) {
            return Ok(Lookup::Found(snapshot));
        }
        let dir = self.dir.join(format!("{id}{DRAFT}"));
        private.create(&dir)?;
        let Some(_lock) = try_lock(&dir)? else {
            return Ok(Lookup::Pending);
        };
        let (id, size, image) = (id.into(), Size::ZERO, dir.join(IMAGE));
        tolerate(ErrorKind::NotFound, fs::remove_file(&image))?;
        Ok(Lookup::Missing(Draft {
            store: self.clone(),
            snapshot: Snapshot {
                id,
                info,
                size,
                image,
            },
            _lock,
        }))
    }

    /// Changes a snapshot, unless it has been removed or replaced.
    fn change(
        &self,
        of: &Snapshot,
        change: impl FnOnce(&Path, Info) -> io::Result<()>,
    ) -> io::Result<()> {
        let _lock = self.lock()?;
        match self.read(&of.id) {
            Ok(now) if now.name() == of.name() => change(&self.dir.join(now.id), now.info),
            _ => Ok(()),
        }
    }

    pub fn count_use(&self, snapshot: &Snapshot) -> io::Result<()> {
        self.change(snapshot, |dir, info| {
            let (uses, last_used) = (info.uses + 1, SystemTime::now());
            write_info(
                dir,
                &Info {
                    uses,
                    last_used,
                    ..info
                },
            )
        })
    }

    /// Containers that have been restored from it are not affected.
    pub fn remove(&self, snapshot: &Snapshot) -> io::Result<()> {
        self.change(snapshot, |dir, _| remove_dir(dir))
    }
}

impl Draft {
    fn dir(&self) -> &Path {
        self.snapshot.image.parent().unwrap_or(&self.snapshot.image)
    }

    /// Makes an empty image of this size. The least recently used snapshots make room for it, but
    /// none goes unless that is enough.
    pub fn reserve(&mut self, size: Size) -> io::Result<Snapshot> {
        let (store, lock) = (&self.store, self.store.lock()?);
        let ((all, pending), most) = (store.scan()?, store.max_size);
        let mut held = all.iter().fold(Size::ZERO, |sum, one| sum + one.size);
        let on_disk = disk_room(&lock)? + held;
        if pending + size > most {
            let cause = format!(
                "it has {size}, and [snapshots] max_size leaves {}",
                most - pending
            );
            return Err(io::Error::other(cause));
        }
        if pending + size > on_disk {
            return Err(io::Error::other(format!(
                "the disk of {:?} is too full",
                store.dir
            )));
        }
        for oldest in all.iter().rev() {
            if held + pending + size > most.min(on_disk) {
                remove_dir(&store.dir.join(&oldest.id))?;
                held = held - oldest.size;
            }
        }
        let mut options = File::options();
        let image = options.write(true).create_new(true).mode(0o600);
        image.open(&self.snapshot.image)?.set_len(size.bytes())?;
        self.snapshot.size = size;
        Ok(self.snapshot.clone())
    }

    /// Adds the snapshot to the store. The guest must have written the image.
    pub fn commit(mut self) -> io::Result<()> {
        let image = File::open(&self.snapshot.image)?;
        if image.metadata()?.len() != self.snapshot.size.bytes() {
            return Err(io::Error::other("the guest has changed the image's size"));
        }
        image.set_permissions(Permissions::from_mode(0o600))?;
        self.snapshot.info.last_used = SystemTime::now();
        write_info(self.dir(), &self.snapshot.info)?;
        let (_lock, dir) = (self.store.lock()?, self.store.dir.join(&self.snapshot.id));
        remove_dir(&dir)?;
        fs::rename(self.dir(), dir)?;
        self.snapshot.image.clear();
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        // What stays is removed by the next scan.
        let _ = self.store.lock().and_then(|_lock| remove_dir(self.dir()));
    }
}

#[cfg(test)]
mod tests;
