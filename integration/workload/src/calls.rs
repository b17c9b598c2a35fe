//! System calls that no tool in the image makes. The answer for each is "done", or its error.

use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::PermissionsExt;

use rustix::mount::{MountFlags, UnmountFlags, mount_remount, unmount};
use rustix::thread::move_into_link_name_space;
use syscalls::{Errno, SyscallArgs, Sysno};

use crate::Result;

const FILEID_KERNFS: u64 = 0xfe;

fn outcome(result: std::result::Result<usize, Errno>) -> String {
    result
        .map_or_else(|error| error.name().unwrap_or("?"), |_| "done")
        .into()
}

/// An argument is a number, or `zeros` for the address of a page of them.
pub fn by_name(name: &str, words: &[&str]) -> Result<String> {
    let number: Sysno = name.parse().map_err(|()| "no such call")?;
    let mut zeros = vec![0u64; 512];
    let mut arguments = [0; 6];
    for (argument, word) in arguments.iter_mut().zip(words) {
        *argument = match *word {
            "zeros" => zeros.as_mut_ptr().expose_provenance(),
            number => number.parse::<isize>()?.cast_unsigned(),
        };
    }
    // SAFETY: the only address that a test can know is that of the zeros, which nothing else uses.
    Ok(outcome(unsafe {
        syscalls::syscall(number, &SyscallArgs::from(&arguments))
    }))
}

/// Opens any cgroup of the machine by a made-up file handle. The root's id is 1.
pub fn open_cgroup(id: u64) -> Result<String> {
    let mount = File::open("/sys/fs/cgroup")?;
    // A `struct file_handle`: its length and kind, and then the id.
    let handle = [FILEID_KERNFS << 32 | 8, id];
    let (fd, at) = (mount.as_raw_fd(), handle.as_ptr());
    // SAFETY: the call only reads the handle.
    let opened = unsafe { libc::syscall(libc::SYS_open_by_handle_at, fd, at, libc::O_DIRECTORY) };
    Ok(outcome(usize::try_from(opened).map_err(|_| Errno::last())))
}

pub fn go_real_time() -> String {
    let priority = 1;
    // SAFETY: the call only reads the priority, which is all of a `struct sched_param`.
    outcome(unsafe {
        syscalls::syscall!(
            Sysno::sched_setscheduler,
            0,
            libc::SCHED_FIFO,
            &raw const priority
        )
    })
}

/// Unmounts its own root. Answers with the errors of three attempts to change what lay under it.
pub fn under_the_root() -> Result<String> {
    let namespace = File::open("/proc/self/ns/mnt")?;
    unmount("/", UnmountFlags::DETACH)?;
    move_into_link_name_space(namespace.as_fd(), None)?;
    let attempts = [
        fs::set_permissions("/init", fs::Permissions::from_mode(0o644)),
        fs::rename("/shares", "/moved"),
        mount_remount("/", MountFlags::empty(), "").map_err(Into::into),
    ];
    let errors = attempts.map(|attempt| attempt.err().map(|error| format!("{:?}", error.kind())));
    Ok(errors.map(|error| error.unwrap_or("done".into())).join(" "))
}
