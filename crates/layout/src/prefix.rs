//! Installs a version below a prefix. After a crash at any point, the prefix has a whole version,
//! and the same steps can be taken again.

use std::fs::{self, File};
use std::io::{self, ErrorKind::NotFound};
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};
use squeezy_error::{Context, Result};
use squeezy_util::tolerate;

use crate::files::{copy, link, make_dir};
use crate::{
    COMMAND, CRIU, FILE_SERVER, INITRD, KERNEL, PAYER, SHIM, UNINSTALL, VERSIONS, Version,
};

const CURRENT: &str = "libexec/squeezy/current";
const PREVIOUS: &str = "libexec/squeezy/previous";
/// In a version's directory, the link to the version that it has replaced.
const REPLACED: &str = "replaced";
const DOCS: &str = "share/doc/squeezy";
const REQUIRED: [&str; 7] = [SHIM, COMMAND, FILE_SERVER, PAYER, CRIU, KERNEL, INITRD];

/// A prefix, locked against other installs.
pub struct Prefix {
    path: PathBuf,
    _lock: File,
}

/// A version's files. The Debian package has no script to uninstall it.
fn files_of(version: &Version) -> impl Iterator<Item = &'static str> {
    let script = version.file(UNINSTALL).exists().then_some(UNINSTALL);
    REQUIRED.into_iter().chain(script)
}

/// The name of a version's directory, which differs for each build.
fn name_of(version: &Version) -> Result<String> {
    let mut hash = Sha256::new();
    for path in files_of(version).map(|name| version.file(name)) {
        let hashed = File::open(&path).and_then(|mut file| io::copy(&mut file, &mut hash));
        hashed.context(format_args!("read {}", path.display()))?;
    }
    let hash = format!("{:x}", hash.finalize());
    Ok(format!("{}-{}", env!("CARGO_PKG_VERSION"), &hash[..12]))
}

/// The path of each running process's program.
fn running_programs() -> Result<Vec<PathBuf>> {
    let all = procfs::process::all_processes().context("list the processes")?;
    Ok(all.flatten().flat_map(|process| process.exe()).collect())
}

impl Prefix {
    /// Makes the directory if it is missing, and waits for any other install there.
    pub fn lock(path: &Path) -> Result<Self> {
        let lock = || {
            make_dir(&std::path::absolute(path)?.join(VERSIONS))?;
            let _lock = File::open(path.join(VERSIONS))?;
            _lock.lock()?;
            let path = path.canonicalize()?;
            // A program finds its prefix by its own real path.
            if path.join(VERSIONS).canonicalize()? != path.join(VERSIONS) {
                return Err(io::Error::other(format!(
                    "{VERSIONS} goes through a symlink"
                )));
            }
            Ok(Self { path, _lock })
        };
        lock().context(format_args!("write below {}", path.display()))
    }

    /// Copies a version into a directory of its own. Nothing uses it until the [`Self::switch`].
    pub fn stage(&self, source: &Version) -> Result<Version> {
        let staged = Version(self.path.join(VERSIONS).join(name_of(source)?));
        let is_new = !staged.0.exists();
        let copied =
            files_of(source).try_for_each(|name| copy(&source.file(name), &staged.file(name)));
        if copied.is_err() && is_new {
            // The disk may be full. If this stays, the next install removes it.
            let _ = fs::remove_dir_all(&staged.0);
        }
        copied.map(|()| staged)
    }

    /// Makes the prefix's `name` lead to the current version's file of that name.
    fn publish(&self, name: &str) -> Result<()> {
        let (path, target) = (self.path.join(name), Path::new(CURRENT).join(name));
        let dir = path.with_file_name("");
        // A relative link lets the prefix move, but `..` would lead elsewhere from behind a symlink.
        let prefix = match dir.canonicalize().is_ok_and(|real| real != dir) {
            true => self.path.clone(),
            false => Path::new(name).iter().skip(1).map(|_| "..").collect(),
        };
        link(&path, &prefix.join(target))
    }

    /// Makes a staged version the one that new pods get.
    pub fn switch(&self, staged: &Version) -> Result<()> {
        let (new, current) = (staged.to_string(), self.path.join(CURRENT));
        let old = fs::read_link(&current).unwrap_or_default();
        // The new version records the one that it replaces, so that both links change together.
        if let Ok(old) = old.strip_prefix("versions")
            && old != Path::new(&new)
        {
            link(&staged.file(REPLACED), &Path::new("..").join(old))?;
        }
        link(&current, &Path::new("versions").join(new))?;
        self.publish(SHIM)?;
        self.publish(COMMAND)?;
        if staged.file(UNINSTALL).exists() {
            self.publish(UNINSTALL)?;
        }
        match staged.file(REPLACED).exists() {
            true => link(
                &self.path.join(PREVIOUS),
                &Path::new("current").join(REPLACED),
            ),
            false => Ok(()),
        }
    }

    /// After the switch, copies the docs that came with `source`, and removes what nothing uses.
    pub fn tidy(&self, source: &Version) -> Result<()> {
        let docs = source.prefix().join(DOCS);
        if docs.exists() {
            copy(&docs, &self.path.join(DOCS))?;
        }
        let running = running_programs()?;
        // A shim that was installed flat opens its files by these names, for as long as it runs.
        let flat = self.path.join(SHIM).into_os_string().into_encoded_bytes();
        // The path of a program that has been replaced ends with " (deleted)".
        let is_flat = |program: &PathBuf| program.as_os_str().as_encoded_bytes().starts_with(&flat);
        if !running.iter().any(is_flat) {
            self.publish(KERNEL)?;
            self.publish(PAYER)?;
            for path in [FILE_SERVER, CRIU, INITRD].map(|name| self.path.join(name)) {
                tolerate(NotFound, fs::remove_file(path)).context("remove an old file")?;
            }
        }
        // Only root sees every process.
        match rustix::process::geteuid().is_root() {
            true => self.prune(&running).context("remove an old version"),
            false => Ok(()),
        }
    }

    fn prune(&self, running: &[PathBuf]) -> io::Result<()> {
        let linked = [CURRENT, PREVIOUS].map(|name| self.path.join(name).canonicalize());
        let used = Vec::from_iter(linked.iter().flatten().chain(running));
        for entry in fs::read_dir(self.path.join(VERSIONS))? {
            let dir = entry?.path();
            if dir.is_dir() && !used.iter().any(|path| path.starts_with(&dir)) {
                fs::remove_dir_all(dir)?;
            }
        }
        Ok(())
    }

    /// All three steps.
    pub fn install(&self, source: &Version) -> Result<Version> {
        let staged = self.stage(source)?;
        self.switch(&staged)?;
        self.tidy(source).map(|()| staged)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A flat version whose every file has this text.
    fn flat(dir: PathBuf, text: &str) -> Version {
        for name in REQUIRED {
            crate::replace(&dir.join(name), text.as_bytes(), 0o755).unwrap();
        }
        Version(dir)
    }

    #[test]
    fn only_the_switch_changes_what_the_names_lead_to_and_the_last_version_stays() {
        let dir = tempfile::tempdir().unwrap();
        let source = |text| flat(dir.path().join(text), text);
        let root = flat(dir.path().join("prefix"), "flat").0;
        let prefix = Prefix::lock(&root).unwrap();
        let read = || [SHIM, KERNEL].map(|name| fs::read_to_string(root.join(name)).unwrap());

        let first = prefix.install(&source("one")).unwrap();
        assert_eq!(
            (first.prefix(), root.join(INITRD).exists()),
            (&*root, false)
        );
        let second = prefix.stage(&source("two")).unwrap();
        assert_eq!(read(), ["one", "one"]);
        prefix.switch(&second).unwrap();
        assert_eq!(read(), ["two", "two"]);

        prefix.install(&source("two")).unwrap();
        let back = prefix.install(&Version(root.join(PREVIOUS))).unwrap();
        assert_eq!((back, read()), (first, ["one", "one"].map(String::from)));
    }

    #[test]
    fn bin_may_be_a_symlink_and_libexec_may_not() {
        let dir = tempfile::tempdir().unwrap();
        let source = flat(dir.path().join("source"), "text");
        let install = |linked: &str| {
            let (root, real) = (
                dir.path().join(linked),
                dir.path().join("real").join(linked),
            );
            [&root, &real]
                .iter()
                .try_for_each(fs::create_dir_all)
                .unwrap();
            std::os::unix::fs::symlink(real, root.join(linked)).unwrap();
            let installed = Prefix::lock(&root).and_then(|prefix| prefix.install(&source));
            installed.map(|_| fs::read_to_string(root.join(SHIM)).unwrap())
        };
        assert_eq!(install("bin").unwrap(), "text");
        assert!(
            install("libexec")
                .unwrap_err()
                .to_string()
                .contains("symlink")
        );
    }

    #[test]
    fn a_version_with_a_missing_file_is_not_installed() {
        let dir = tempfile::tempdir().unwrap();
        let source = flat(dir.path().join("source"), "text");
        fs::remove_file(source.file(INITRD)).unwrap();
        let error = Prefix::lock(dir.path()).unwrap().install(&source);
        assert!(error.unwrap_err().to_string().contains("initrd.cpio"));
        assert!(!dir.path().join("bin").exists());
    }
}
