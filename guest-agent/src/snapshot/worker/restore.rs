//! Restores a snapshot in a container that has been created, and not started.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, setns};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;
use rust_criu::rust_criu_protobuf::rpc::{Criu_req_type, Inherit_fd};
use rustix::fs::CWD;
use rustix::mount::{MountAttrFlags, OpenTreeFlags, open_tree};
use rustix::process::{PidfdGetfdFlags, pidfd_getfd};
use serde::{Deserialize, Serialize};
use squeezy_error::{Context, Error, Result};
use squeezy_util::fd_path;
use squeezy_util::mounts::new_mount;

use super::{MANIFEST, Manifest, add_mounts, enter_own_mounts, join_namespaces};
use crate::memory::partition::Partition;
use crate::process::helper::{self, Template, fence};
use crate::snapshot::changes::Keeper;
use crate::snapshot::survey::{Places, Target, open_in};
use crate::snapshot::{criu, opened, sockets};
use crate::{process, sys};

/// Where CRIU finds the container's mounts.
const ROOT: &str = "/tmp/root";
/// A client waits two minutes for a start, and a cold one must still fit in.
const WRITE_TIMEOUT: Duration = Duration::from_secs(20);
const SIGKILL: u32 = libc::SIGKILL.unsigned_abs();

#[derive(Serialize, Deserialize)]
pub struct Restore {
    pub target: Target,
    pub images: PathBuf,
    pub is_fenced: bool,
    /// What the survey has found.
    pub start: Places,
}

impl Restore {
    /// After a failure, the container is as it was, or else it has been killed.
    pub fn run(self, program: &Path, template: &Template, partition: Partition) -> Result<i32> {
        self.target.cgroup.join()?;
        helper::bind(partition)?;
        // At the limit, the kernel is to kill CRIU, and not the waiting process.
        let (path, doing) = (
            format!("/proc/{}/oom_score_adj", self.target.pid),
            "set the OOM score",
        );
        let score = fs::read(&path).context(doing)?;
        fs::write(&path, "-1000").context(doing)?;
        let restored = self.with_files(program, template);
        restored.inspect_err(|_| drop(fs::write(&path, score)))
    }

    fn with_files(&self, program: &Path, template: &Template) -> Result<i32> {
        let json = fs::read(self.images.join(MANIFEST)).context("read the snapshot")?;
        let manifest: Manifest = serde_json::from_slice(&json).context("read the snapshot")?;
        let kept = new_mount("cowfs", [], MountAttrFlags::empty()).context("mount cowfs")?;
        let (root, kept, mut undo) = (self.target.root()?, fd_path(&kept), Vec::new());
        let (mut keeper, start) = (Keeper::new(&kept), Instant::now());
        let written = manifest.changes.iter().try_for_each(|(point, changes)| {
            let top = open_in(&root, point)?;
            changes.iter().try_for_each(|change| {
                if start.elapsed() > WRITE_TIMEOUT {
                    return Err(ErrorKind::TimedOut.into());
                }
                undo.push((point, keeper.reverse(&top, change)?));
                change.apply(&top, &self.images)
            })
        });
        let written = written.context("write the snapshot's files");
        let error = match written.and_then(|()| self.restore(program, template, &manifest)) {
            Ok(pid) => return Ok(pid),
            Err(error) => error,
        };
        let undone = undo.iter().rev().try_for_each(|(point, changes)| {
            let top = open_in(&root, point)?;
            (changes.iter()).try_for_each(|change| change.apply(&top, &kept))
        });
        if undone.is_err() {
            process::kill(self.target.pid, SIGKILL)?;
        }
        undone.context(format_args!("{error}, and then"))?;
        Err(error)
    }

    /// Moves to a mount namespace that has a copy of the container's mounts at [`ROOT`].
    fn take_mounts(process: impl AsFd, template: &Template) -> Result<File> {
        let doing = "copy the container's mounts";
        setns(process, CloneFlags::CLONE_NEWNS).context(doing)?;
        let flags = OpenTreeFlags::OPEN_TREE_CLONE
            | OpenTreeFlags::AT_RECURSIVE
            | OpenTreeFlags::OPEN_TREE_CLOEXEC;
        let tree = open_tree(CWD, "/", flags);
        let work = enter_own_mounts(template)?;
        sys::attach(&tree.context(doing)?, ROOT.as_ref())?;
        Ok(work)
    }

    /// Kills the restored processes, before they have run, if CRIU has opened a wrong file, or
    /// they have missed the update of a ConfigMap.
    fn check_files(&self, first: u32, manifest: &Manifest) -> Result<()> {
        let namespace = |pid: u32| fs::read_link(format!("/proc/{pid}/ns/pid")).ok();
        let (own, mut pids) = (namespace(first), self.target.cgroup.pids()?);
        pids.retain(|pid| own.is_some() && namespace(*pid) == own);
        let cause = match opened::list(&pids) {
            Ok(opened) => match opened.difference(&manifest.opened).next() {
                Some((path, ..)) => format!("{path:?} is not the file that it had open"),
                None => match self.target.require_no_update(&self.start) {
                    Ok(()) => return Ok(()),
                    Err(error) => error.to_string(),
                },
            },
            Err(error) => format!("list its open files: {error}"),
        };
        pids.iter()
            .try_for_each(|pid| process::kill(*pid, SIGKILL))?;
        Err(Error::Failed(cause))
    }

    fn restore(&self, program: &Path, template: &Template, manifest: &Manifest) -> Result<i32> {
        let process = sockets::open_process(self.target.pid).context("find the container")?;
        let images = File::open(&self.images).context("open the images")?;
        let work = Self::take_mounts(&process, template)?;
        join_namespaces(&process)?;
        let (mut options, mut streams) = (criu::options(&images, &work), Vec::new());
        options.set_root(ROOT.into());
        let source = |point, name| (name, format!("{ROOT}{point}"));
        add_mounts(&mut options, &self.target, source)?;
        for (number, name) in &manifest.pipes {
            let (doing, mut inherited) = ("take the container's streams", Inherit_fd::new());
            let pipe = pidfd_getfd(&process, *number, PidfdGetfdFlags::empty()).context(doing)?;
            inherited.set_key(name.clone());
            inherited.set_fd(criu::bequeath(streams.push_mut(pipe)).context(doing)?);
            options.inherit_fd.push(inherited);
        }
        if self.is_fenced {
            fence::confine(self.target.cgroup.id()?, fence::From::Restore)?;
        }
        nix::sys::prctl::set_child_subreaper(true).context("adopt the container")?;

        let mut first = None;
        let restored = criu::call(program, Criu_req_type::RESTORE, options, &work, |stage| {
            first = first.or(stage.pid);
            match first.filter(|_| stage.script() == "pre-resume") {
                Some(pid) => self.check_files(pid.unsigned_abs(), manifest),
                None => Ok(()),
            }
        });
        // CRIU leaves the processes behind if it is killed. They are then this process's children.
        if let (Err(_), Some(pid)) = (&restored, first.map(Pid::from_raw))
            && waitpid(pid, Some(WaitPidFlag::WNOHANG)).is_ok_and(|status| status.pid().is_none())
        {
            process::kill(pid.as_raw().unsigned_abs(), SIGKILL)?;
            waitpid(pid, None).context("end a half-restored container")?;
        }
        restored.and(first.ok_or_else(|| Error::Failed("CRIU named no process".into())))
    }
}
