//! Which system calls exist. Each is made in a child, with arguments that make no sense.

use std::arch::asm;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, Signal, WaitOptions, kill_process, pidfd_open, waitpid};
use syscalls::{Sysno, x86};

use crate::Result;

/// A number that is higher than that of any system call.
const END: u32 = 512;
/// A few calls, such as `pause`, never return.
const TIMEOUT: Timespec = Timespec {
    tv_sec: 2,
    tv_nsec: 0,
};

/// Makes the call with -1 for each argument, and exits with 1 if it gave ENOSYS. It touches no
/// stack, which after `vfork` would be two processes'.
macro_rules! call_and_exit {
    ($instruction:literal, $number:expr) => {
        // SAFETY: no argument is an address of ours, and no more of this program runs after it.
        unsafe {
            asm!(
                "mov rbx, rdi", $instruction,
                "xor edi, edi", "cmp eax, {missing}", "sete dil", "mov eax, {exit}", "syscall",
                missing = const -libc::ENOSYS, exit = const libc::SYS_exit_group,
                in("eax") $number, in("rdi") -1i64, in("rsi") -1i64, in("rdx") -1i64,
                in("rcx") -1i64, in("r10") -1i64, in("r8") -1i64, in("r9") -1i64,
                options(noreturn),
            )
        }
    };
}

type Call = fn(u32) -> !;

fn native(number: u32) -> ! {
    call_and_exit!("syscall", number)
}

/// Makes a system call as a 32-bit program would.
fn of_i386(number: u32) -> ! {
    call_and_exit!("int 0x80", number)
}

fn exists(call: Call, number: u32) -> Result<bool> {
    // SAFETY: this program has one thread.
    let pid = unsafe { libc::fork() };
    if pid == 0 {
        call(number);
    }
    let pid = Pid::from_raw(pid.max(0)).ok_or("cannot fork")?;
    let child = pidfd_open(pid, PidfdFlags::empty())?;
    let is_blocked = poll(&mut [PollFd::new(&child, PollFlags::IN)], Some(&TIMEOUT))? == 0;
    if is_blocked {
        kill_process(pid, Signal::KILL)?;
    }
    let (_, status) = waitpid(Some(pid), WaitOptions::empty())?.ok_or("no child")?;
    // A kernel with no 32-bit calls answers each with SIGSEGV.
    Ok(is_blocked || status.exit_status().is_some_and(|code| code != 1))
}

/// Their names. Those of 32-bit programs start with `i386:`.
pub fn calls() -> Result<String> {
    // The children that crash then dump no core.
    super::become_nobody()?;
    let mut found = Vec::new();
    for number in 0..END {
        let index = number as usize;
        for (prefix, call, name) in [
            (
                "",
                native as Call,
                Sysno::new(index).map(|call| call.name()),
            ),
            (
                "i386:",
                of_i386,
                x86::Sysno::new(index).map(|call| call.name()),
            ),
        ] {
            if exists(call, number)? {
                found.push(format!("{prefix}{}", name.unwrap_or(&number.to_string())));
            }
        }
    }
    Ok(found.join(" "))
}
