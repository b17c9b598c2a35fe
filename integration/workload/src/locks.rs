//! One open file, for a test to lock, read and map a step at a time.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

use crate::Result;
use crate::files::name_of;

const READ_WRITE: libc::c_int = libc::PROT_READ | libc::PROT_WRITE;

struct Open {
    file: File,
    /// Another file, which is locked in its place.
    guard: Option<File>,
    /// Its first page, in a shared mapping.
    mapped: Option<Page>,
}

struct Page(usize);

impl Drop for Page {
    fn drop(&mut self) {
        // SAFETY: no reference to the mapping outlives this.
        unsafe { libc::munmap(self.0 as *mut _, 1) };
    }
}

fn outcome(result: io::Result<()>) -> String {
    result.map_or_else(|error| name_of(&error), |()| "done".into())
}

pub fn run(words: &[&str]) -> Result<String> {
    static OPEN: Mutex<Option<Open>> = Mutex::new(None);
    let mut slot = OPEN.lock()?;
    if let ["open", path, mode] = words {
        let file = File::options().read(true).write(*mode == "rw").open(path)?;
        *slot = Some(Open {
            file,
            guard: None,
            mapped: None,
        });
        return Ok(String::new());
    }
    let open = slot.as_mut().ok_or("no file is open")?;
    match words {
        ["close"] => *slot = None,
        [verb @ ("try" | "wait"), kind, mode] => {
            let locked = lock(
                open.guard.as_ref().unwrap_or(&open.file),
                kind,
                mode,
                *verb == "wait",
            );
            return Ok(outcome(locked));
        }
        ["map", "r"] => return Ok(outcome(open.map(libc::PROT_READ))),
        ["map", "rw"] => return Ok(outcome(open.map(READ_WRITE))),
        ["protect"] => return Ok(outcome(open.make_writable())),
        ["guard", path] => open.guard = Some(File::open(path)?),
        ["holder"] => return holder(&open.file),
        ["catch-alarm"] => catch_alarm(),
        ["put", text] => open.file.write_all_at(text.as_bytes(), 0)?,
        ["get"] => {
            let mut text = [0; 64];
            let len = open.file.read_at(&mut text, 0)?;
            return Ok(String::from_utf8_lossy(&text[..len]).into());
        }
        ["poke", byte] => open.first_byte()?.store(byte.parse()?, SeqCst),
        ["peek"] => return Ok(open.first_byte()?.load(SeqCst).to_string()),
        _ => return Err("no such command".into()),
    }
    Ok(String::new())
}

impl Open {
    fn map(&mut self, access: libc::c_int) -> io::Result<()> {
        let fd = self.file.as_raw_fd();
        // SAFETY: the mapping is new.
        match unsafe { libc::mmap(std::ptr::null_mut(), 1, access, libc::MAP_SHARED, fd, 0) } {
            libc::MAP_FAILED => return Err(io::Error::last_os_error()),
            at => self.mapped = Some(Page(at as usize)),
        }
        Ok(())
    }

    fn make_writable(&self) -> io::Result<()> {
        let page = self.mapped.as_ref().ok_or(io::ErrorKind::NotFound)?;
        // SAFETY: this only allows more.
        match unsafe { libc::mprotect(page.0 as *mut _, 1, READ_WRITE) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    fn first_byte(&mut self) -> io::Result<&AtomicU8> {
        if self.mapped.is_none() {
            self.map(READ_WRITE)?;
        }
        let page = self.mapped.as_ref().ok_or(io::ErrorKind::NotFound)?;
        // SAFETY: the mapping lasts as long as the borrow.
        Ok(unsafe { AtomicU8::from_ptr(page.0 as *mut u8) })
    }
}

/// A lock on the bytes from 10 to 19.
fn range(kind: libc::c_int) -> libc::flock {
    libc::flock {
        l_type: kind.try_into().unwrap_or_default(),
        l_whence: 0,
        l_start: 10,
        l_len: 10,
        l_pid: 0,
    }
}

fn lock(file: &File, kind: &str, mode: &str, waits: bool) -> io::Result<()> {
    let (whole, range) = match mode {
        "shared" => (libc::LOCK_SH, range(libc::F_RDLCK)),
        "exclusive" => (libc::LOCK_EX, range(libc::F_WRLCK)),
        _ => (libc::LOCK_UN, range(libc::F_UNLCK)),
    };
    let fd = file.as_raw_fd();
    // SAFETY: the calls only read the range.
    let result = unsafe {
        match (kind, waits) {
            ("flock", true) => libc::flock(fd, whole),
            ("flock", false) => libc::flock(fd, whole | libc::LOCK_NB),
            ("posix", true) => libc::fcntl(fd, libc::F_SETLKW, &raw const range),
            ("posix", false) => libc::fcntl(fd, libc::F_SETLK, &raw const range),
            (_, true) => libc::fcntl(fd, libc::F_OFD_SETLKW, &raw const range),
            (_, false) => libc::fcntl(fd, libc::F_OFD_SETLK, &raw const range),
        }
    };
    match result {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Describes the lock that is in the way of an exclusive one.
fn holder(file: &File) -> Result<String> {
    let mut found = range(libc::F_WRLCK);
    // SAFETY: the call reads and writes only the range.
    if unsafe { libc::fcntl(file.as_raw_fd(), libc::F_GETLK, &raw mut found) } != 0 {
        return Err(io::Error::last_os_error().into());
    }
    Ok(match found.l_type.into() {
        libc::F_UNLCK => "none".into(),
        libc::F_RDLCK => format!("shared {}+{}", found.l_start, found.l_len),
        _ => format!("exclusive {}+{}", found.l_start, found.l_len),
    })
}

/// Has SIGALRM interrupt the system call that is under way, and do nothing else.
fn catch_alarm() {
    extern "C" fn ignore(_: libc::c_int) {}
    // SAFETY: the handler does nothing, and zeros are a valid `struct sigaction`.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = ignore as extern "C" fn(libc::c_int) as usize;
        libc::sigaction(libc::SIGALRM, &raw const action, std::ptr::null_mut());
    }
}
