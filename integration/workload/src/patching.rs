//! Patches code while another thread runs it, as a JVM does when it replaces a compiled method.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use crate::Result;
use crate::memory::PAGE;

/// `mov eax, 0x0b0f0b0f; ret`, and `xor eax, eax; ret` with traps after it. Any mix of the two
/// runs into a trap.
const VERSIONS: [[u8; 8]; 2] = [
    [0xb8, 0x0f, 0x0b, 0x0f, 0x0b, 0xc3, 0xcc, 0xcc],
    [0x31, 0xc0, 0xc3, 0xcc, 0xcc, 0xcc, 0xcc, 0xcc],
];

pub fn run(times: usize) -> Result<()> {
    let access = libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: a new mapping overlaps nothing.
    let page = unsafe { libc::mmap(std::ptr::null_mut(), PAGE, access, flags, -1, 0) };
    if page == libc::MAP_FAILED {
        return Err(std::io::Error::last_os_error().into());
    }
    // SAFETY: the page is ours for good, and has a whole function whenever it is called.
    let (code, function) = unsafe {
        let function = std::mem::transmute::<*mut libc::c_void, extern "C" fn() -> u32>(page);
        (AtomicU64::from_ptr(page.cast()), function)
    };
    let patch = |turn: usize| code.store(u64::from_le_bytes(VERSIONS[turn % 2]), SeqCst);
    patch(0);
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                function();
            }
        });
        for turn in 0..times {
            patch(turn);
            std::thread::sleep(std::time::Duration::from_micros(50));
        }
        done.store(true, SeqCst);
    });
    Ok(())
}
