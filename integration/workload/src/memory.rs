//! Anonymous memory with a pattern in it.

use std::io;

pub const PAGE: usize = 4096;

pub struct Region {
    start: *mut usize,
    len: usize,
    /// How many bytes apart the words of the pattern are.
    step: usize,
}

impl Region {
    pub fn map(len: usize, huge: bool) -> io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: the kernel picks an address that nothing uses.
        let start = unsafe { libc::mmap(std::ptr::null_mut(), len, access, flags, -1, 0) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let advice = if huge {
            libc::MADV_HUGEPAGE
        } else {
            libc::MADV_NOHUGEPAGE
        };
        // SAFETY: the range is ours, and this advice leaves its contents alone.
        if unsafe { libc::madvise(start, len, advice) } != 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(Self {
            start: start.cast(),
            len,
            step: PAGE,
        })
    }

    /// Makes the pattern cover every byte, and not only the start of each page.
    pub fn dense(mut self) -> Self {
        self.step = size_of::<usize>();
        self
    }

    pub fn wiped_on_fork(self) -> io::Result<Self> {
        // SAFETY: the range is ours, and holds plain numbers.
        match unsafe { libc::madvise(self.start.cast(), self.len, libc::MADV_WIPEONFORK) } {
            0 => Ok(self),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Spoils the pattern in every page.
    pub fn scribble(&mut self) {
        // SAFETY: the word is mapped and writable for as long as `self` lives.
        (self.words()).for_each(|word| unsafe { word.write_volatile(1) });
    }

    pub fn address(&self) -> usize {
        self.start.addr()
    }

    fn words(&self) -> impl Iterator<Item = *mut usize> {
        (0..self.len)
            .step_by(self.step)
            .map(|offset| self.start.wrapping_byte_add(offset))
    }

    /// Writes each word's address in it.
    pub fn fill(&mut self, give_way: bool) {
        for (index, word) in self.words().enumerate() {
            // SAFETY: the word is mapped and writable for as long as `self` lives.
            unsafe { word.write_volatile(word.addr()) };
            if give_way && index % 64 == 0 {
                std::thread::yield_now();
            }
        }
    }

    pub fn is_intact(&self) -> bool {
        // SAFETY: the word is mapped and readable for as long as `self` lives.
        self.words()
            .all(|word| unsafe { word.read_volatile() } == word.addr())
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // SAFETY: the range is ours, and no pointer into it outlives `self`.
        unsafe { libc::munmap(self.start.cast(), self.len) };
    }
}

/// Makes a pod's partition and a container's in it, as the agent would.
pub fn bind_to_new_partition() -> io::Result<()> {
    const SYSCALL: libc::c_long = 600;
    const CREATE: u32 = 0;
    const BIND: u32 = 1;
    let call = |op: u32, fd: libc::c_long| {
        // No flags, and no limit or no timeout.
        let arg = [0, u64::MAX];
        // SAFETY: the kernel only reads `arg`.
        match unsafe { libc::syscall(SYSCALL, op, fd, arg.as_ptr(), size_of_val(&arg)) } {
            ..0 => Err(io::Error::last_os_error()),
            result => Ok(result),
        }
    };
    call(BIND, call(CREATE, call(CREATE, -1)?)?).map(drop)
}
