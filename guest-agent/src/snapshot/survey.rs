//! All that a container's program can read besides its image and its spec: the machine, its
//! limits, and its files. Two containers with equal surveys would have started alike.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use procfs::process::MountInfo;
use rustix::fs::{AtFlags, Mode, OFlags, ResolveFlags, StatxFlags, openat2, statx};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};
use squeezy_error::{Context, Error, Result};
use squeezy_util::{cpus, fd_path, mount_table};
use xxhash_rust::xxh64::xxh64;

use super::tree::{self, Compare, Content, Lister, Listing};
use crate::sys::cgroup::Cgroup;

const LIMITS: [&str; 4] = ["memory.max", "cpu.max", "cpu.weight", "pids.max"];
const CPU_FIELDS: [&str; 6] = [
    "processor",
    "vendor_id",
    "cpu family",
    "model",
    "stepping",
    "flags",
];
const KERNELS_OWN: [&str; 4] = ["proc", "sysfs", "cgroup2", "devpts"];

/// What a mount's files mean to a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    /// They may differ between replicas, as `/etc/hostname` does, but must not change.
    Free,
    /// They must be equal, and must not change before the snapshot.
    Fixed,
    /// As `Fixed`, in the kubelet's layout. A service account's token may differ.
    Kubelet,
    /// They must be equal at the start, and what changes then comes along.
    Scratch,
}

/// Where to find a container. Any process of the agent's can open the paths.
#[derive(Clone, Serialize, Deserialize)]
pub struct Target {
    pub pid: u32,
    pub cgroup: Cgroup,
    /// The upper directory of its root.
    pub upper: PathBuf,
    /// The kind of each volume, by the path at which the spec mounts it.
    pub volumes: Vec<(PathBuf, Kind)>,
}

/// The files of each mount, by mount point. For the root, only those in its upper directory.
pub type Places = BTreeMap<PathBuf, (Kind, Listing)>;

#[derive(Serialize, Deserialize)]
pub struct Survey {
    /// The kernel, the agent, the CPUs, the limits and the mount points.
    pub facts: String,
    pub places: Places,
}

/// An `O_PATH` descriptor of what a container with this root finds at `path`.
pub fn open_in(root: &File, path: &Path) -> io::Result<File> {
    let (flags, within) = (OFlags::PATH | OFlags::CLOEXEC, ResolveFlags::IN_ROOT);
    loop {
        // A mount or a rename anywhere in the VM makes a walk through `..` ask to be repeated.
        match openat2(root, path, flags, Mode::empty(), within) {
            Err(rustix::io::Errno::AGAIN) => {}
            file => {
                return file
                    .map(File::from)
                    .io_context(format_args!("open {path:?}"));
            }
        }
    }
}

fn mount_id(file: &File) -> io::Result<u64> {
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    Ok(statx(file, "", flags, StatxFlags::MNT_ID)?.stx_mnt_id)
}

fn machine() -> io::Result<&'static str> {
    static MACHINE: OnceLock<String> = OnceLock::new();
    if let Some(known) = MACHINE.get() {
        return Ok(known);
    }
    let [kernel, agent] = ["/sys/kernel/notes", "/proc/self/exe"].map(fs::read);
    let (kernel, agent) = (xxh64(&kernel?, 0), xxh64(&agent?, 0));
    let cpus = fs::read_to_string("/proc/cpuinfo")?;
    let is_fixed = |line: &&str| CPU_FIELDS.iter().any(|field| line.starts_with(field));
    let cpus = String::from_iter(cpus.lines().filter(is_fixed));
    Ok(MACHINE.get_or_init(|| format!("{kernel} {agent} {cpus}")))
}

/// Who issued a service account's token, whose it is, and whom it is for.
fn token_identity(data: &[u8]) -> Option<String> {
    let [_, claims, _] = Vec::from_iter(data.split(|byte| *byte == b'.'))[..] else {
        return None;
    };
    let claims: Value = serde_json::from_slice(&URL_SAFE_NO_PAD.decode(claims).ok()?).ok()?;
    claims["kubernetes.io"].get("pod")?;
    Some(String::from_iter(
        ["iss", "sub", "aud"].map(|name| claims[name].to_string()),
    ))
}

/// Lists a ConfigMap or its like, leaving out the time in the name of its directory.
fn list_kubelets(lister: &mut Lister, top: &File) -> io::Result<Listing> {
    let data = match open_in(top, "..data".as_ref()) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => top.try_clone()?,
        data => data?,
    };
    let mut listing = lister.list(&data, Compare::Contents)?;
    for (path, node) in &mut listing {
        if let Content::Digest(digest) = &mut node.content
            && let Some(identity) = token_identity(&tree::read(&tree::find(&data, path)?)?)
        {
            *digest = Sha256::digest(identity).into();
        }
    }
    Ok(listing)
}

impl Target {
    pub fn root(&self) -> Result<File> {
        File::open(format!("/proc/{}/root", self.pid)).context("open the container's root")
    }

    pub fn mounts(&self) -> Result<Vec<MountInfo>> {
        let table = fs::read(format!("/proc/{}/mountinfo", self.pid));
        Ok(mount_table::parse(&table.context("list the mounts")?))
    }

    fn facts(&self, mounts: &[MountInfo]) -> io::Result<String> {
        let read = |name| fs::read_to_string(self.cgroup.dir().join(name));
        let limits = LIMITS
            .into_iter()
            .map(read)
            .collect::<io::Result<String>>()?;
        let cpus = cpus::parse(read("cpuset.cpus.effective")?.trim()).map(|cpus| cpus.len());
        let mut points = Vec::from_iter(mounts.iter().map(|m| (&m.mount_point, &m.fs_type)));
        points.sort();
        Ok(format!("{} {limits} {cpus:?} {points:?}", machine()?))
    }

    fn list(
        &self,
        lister: &mut Lister,
        top: &File,
        point: &Path,
        kind: Kind,
    ) -> io::Result<Listing> {
        match kind {
            _ if point == "/" => lister.list(&File::open(&self.upper)?, Compare::Contents),
            Kind::Kubelet => list_kubelets(lister, top),
            // Such a directory is the same one for each replica, and may be large.
            Kind::Fixed if fd_path(top).is_dir() => lister.list(top, Compare::Stamps),
            Kind::Scratch => lister.list(top, Compare::ContentsAndTimes),
            _ => lister.list(top, Compare::Contents),
        }
    }

    /// Fails if a ConfigMap or its like is no longer as in `places`. This blocks.
    pub fn require_no_update(&self, places: &Places) -> Result<()> {
        let (root, mut lister) = (self.root()?, Lister::default());
        for (point, (_, old)) in places.iter().filter(|(_, it)| it.0 == Kind::Kubelet) {
            let new = open_in(&root, point).and_then(|top| list_kubelets(&mut lister, &top));
            if new.context("read a volume")? != *old {
                return Err(Error::Refused(format!(
                    "{point:?} has been updated meanwhile"
                )));
            }
        }
        Ok(())
    }

    /// This blocks.
    pub fn survey(&self) -> Result<Survey> {
        let (root, mounts, mut kinds) = (self.root()?, self.mounts()?, HashMap::new());
        for (path, kind) in &self.volumes {
            let id = open_in(&root, path).and_then(|top| mount_id(&top));
            kinds.insert(id.context("find a volume")?, *kind);
        }
        let (mut places, mut lister) = (BTreeMap::new(), Lister::default());
        for mount in &mounts {
            let (id, point) = (mount.mnt_id.unsigned_abs().into(), &mount.mount_point);
            let kind = match kinds.get(&id) {
                Some(kind) => *kind,
                None if KERNELS_OWN.contains(&mount.fs_type.as_str()) => continue,
                None if point.starts_with("/proc") || point.starts_with("/sys") => continue,
                None if point == "/" || mount.fs_type == "tmpfs" => Kind::Scratch,
                None => Kind::Fixed,
            };
            let doing = format!("compare the files at {point:?}");
            let top = open_in(&root, point).context(&doing)?;
            // Another mount may hide this one.
            if mount_id(&top).context(&doing)? == id {
                let listing = self.list(&mut lister, &top, point, kind).context(&doing)?;
                places.insert(point.clone(), (kind, listing));
            }
        }
        let facts = self.facts(&mounts).context("describe the machine")?;
        Ok(Survey { facts, places })
    }
}

impl Survey {
    pub fn digest(&self) -> Result<Vec<u8>> {
        let mut places = self.places.clone();
        places.retain(|_, (kind, _)| *kind != Kind::Free);
        let nodes = places
            .values_mut()
            .flat_map(|(_, listing)| listing.values_mut());
        nodes.for_each(|node| node.changed = None);
        let json = serde_json::to_vec(&(&self.facts, places));
        let json = json.context("describe the container's files")?;
        Ok(Sha256::digest(json).to_vec())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A projected volume, as the kubelet lays it out.
    fn listing(time: &str, account: &str, pod: &str, setting: &str) -> Listing {
        let top = tempfile::tempdir().unwrap();
        let dir = top.path().join(time);
        fs::create_dir(&dir).unwrap();
        std::os::unix::fs::symlink(time, top.path().join("..data")).unwrap();
        let claims = serde_json::json!({"sub": account, "kubernetes.io": {"pod": pod}});
        let claims = URL_SAFE_NO_PAD.encode(claims.to_string());
        fs::write(dir.join("token"), format!("head.{claims}.{pod}")).unwrap();
        fs::write(dir.join("setting"), setting).unwrap();
        list_kubelets(&mut Lister::default(), &File::open(top.path()).unwrap()).unwrap()
    }

    #[test]
    fn replicas_may_differ_in_their_tokens_but_not_in_their_accounts_or_settings() {
        let first = listing("..1", "web", "one", "a.b.c");
        assert_eq!(first, listing("..2", "web", "two", "a.b.c"));
        assert_ne!(first, listing("..1", "admin", "one", "a.b.c"));
        assert_ne!(first, listing("..1", "web", "one", "a.b.d"));
    }
}
