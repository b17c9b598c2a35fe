//! Where a helper's code is loaded.
//!
//! An emulator translates code again at each new address, which doubles the time that a container
//! takes to start. An emulated VM is no security boundary, so there the helper has a fixed address.

use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::personality::{self, Persona};
use squeezy_error::{Context, Result};

pub fn fix_if_emulated(helper: &mut Command) {
    if !crate::sys::is_emulated() {
        return;
    }
    let fix = || Ok(personality::set(Persona::ADDR_NO_RANDOMIZE).map(drop)?);
    // SAFETY: the closure makes one system call, which is safe after a fork.
    unsafe { helper.pre_exec(fix) };
}

/// Turns address randomization on again, for the programs that this helper starts.
pub fn randomize() -> Result<()> {
    let set = personality::set(Persona::empty());
    set.map(drop).context("turn on address randomization")
}
