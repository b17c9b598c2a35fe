//! The server's seccomp filter. The virtiofsd crate's filter would allow no `ioctl`.

use anyhow::Result;
use libseccomp::{ScmpAction, ScmpFilterContext, ScmpSyscall, scmp_cmp};

use crate::flags;

const FILES: &str = "close copy_file_range dup fallocate fchdir fchmod fchmodat fchownat fcntl \
    fdatasync fgetxattr flistxattr flock fremovexattr fsetxattr fstat fstatfs fsync ftruncate \
    getdents64 getxattr linkat listxattr lseek mkdirat mknodat newfstatat open openat openat2 \
    pread64 preadv preadv2 pwrite64 pwritev pwritev2 read readlinkat readv removexattr renameat \
    renameat2 setxattr statx symlinkat syncfs umask unlink unlinkat utimensat write writev";
const WATCHES: &str = "inotify_add_watch inotify_rm_watch poll ppoll";
const CREDENTIALS: &str = "capget capset getegid geteuid prctl setgroups setresgid setresuid";
const DEVICE: &str = "accept4 epoll_create epoll_create1 epoll_ctl epoll_pwait epoll_wait \
    eventfd2 recvmsg sendmsg";
const RUNTIME: &str = "brk clock_gettime clock_nanosleep clone clone3 exit exit_group futex \
    getpid getrandom gettid gettimeofday madvise membarrier mmap mprotect mremap munmap \
    restart_syscall rseq rt_sigaction rt_sigprocmask rt_sigreturn sched_getaffinity sched_yield \
    set_robust_list sigaltstack tgkill time unshare";

pub fn enable() -> Result<()> {
    let mut filter = ScmpFilterContext::new(ScmpAction::KillProcess)?;
    let groups = [FILES, WATCHES, CREDENTIALS, DEVICE, RUNTIME].into_iter();
    for name in groups.flat_map(str::split_whitespace) {
        filter.add_rule(ScmpAction::Allow, ScmpSyscall::from_name(name)?)?;
    }
    let ioctl = ScmpSyscall::from_name("ioctl")?;
    let of_flags = flags::READING.into_iter().chain(flags::WRITING);
    for command in of_flags.chain([libc::FIONREAD]) {
        filter.add_rule_conditional(ScmpAction::Allow, ioctl, &[scmp_cmp!($arg1 == command)])?;
    }
    Ok(filter.load()?)
}
