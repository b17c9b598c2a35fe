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
    // The kernel takes only the words that it needs, and would ignore the rest in a second write.
    match file.write(value.as_bytes()) {
        Ok(taken)
            if value
                .bytes()
                .skip(taken)
                .all(|byte| byte.is_ascii_whitespace()) =>
        {
            Ok(())
        }
        _ => Err(io::Error::other(REFUSED)),
    }
}

/// Sets several sysctls. One value can bound another, so failures are retried after the rest. An
/// error starts with the sysctl's name.
pub fn write_all<'a>(
    values: impl IntoIterator<Item = (&'a String, &'a String)>,
    write: impl Fn(&str, &str) -> io::Result<()>,
) -> io::Result<()> {
    let failed = values
        .into_iter()
        .filter(|(name, value)| write(name, value).is_err());
    failed
        .collect::<Vec<_>>()
        .into_iter()
        .try_for_each(|(name, value)| {
            write(name, value)
                .map_err(|error| io::Error::other(format!("{name:?} = {value:?}: {error}")))
        })
}
