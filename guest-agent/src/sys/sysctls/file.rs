//! Writes to `/proc/sys`, with errors that speak of sysctls and not of files.

use std::fs::File;
use std::io::{self, ErrorKind, Write};

use squeezy_util::sysctl::path;

const REFUSED: &str = "the guest's kernel refuses that value";

/// Sets a sysctl. Only a failure to open its file gives `NotFound` or `PermissionDenied`.
pub fn write(name: &str, value: &str) -> io::Result<()> {
    let opened = File::options().write(true).open(path(name));
    let mut file = opened.map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => io::Error::new(error.kind(), "it is read-only"),
        _ => io::Error::new(ErrorKind::NotFound, "the guest's kernel has no such sysctl"),
    })?;
    let is_blank = |rest: &[u8]| rest.iter().all(u8::is_ascii_whitespace);
    // The kernel takes only the words that it needs, and would ignore the rest in a second write.
    match file.write(value.as_bytes()) {
        Ok(taken) if value.as_bytes().get(taken..).is_none_or(is_blank) => Ok(()),
        _ => Err(io::Error::other(REFUSED)),
    }
}

/// Sets several sysctls. One value can bound another, so failures are retried after the rest. An
/// error starts with the sysctl's name.
pub fn write_all<'a>(
    values: impl IntoIterator<Item = (&'a String, &'a String)>,
    write: impl Fn(&str, &str) -> io::Result<()>,
) -> io::Result<()> {
    let mut failed = Vec::from_iter(values);
    failed.retain(|(name, value)| write(name, value).is_err());
    for (name, value) in failed {
        let named = |error| io::Error::other(format!("{name:?} = {value:?}: {error}"));
        write(name, value).map_err(named)?;
    }
    Ok(())
}
