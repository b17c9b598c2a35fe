//! The test image: busybox and the workload, in two layers, with a whiteout and an opaque
//! directory in the upper one.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tar::{EntryType, Header};

pub const IMAGE: &str = "example.test/squeezy:latest";
pub const DEBIAN: &str = "example.test/debian:latest";
pub const BUSYBOX: &str = "/bin/busybox";

struct Archive(tar::Builder<Vec<u8>>);

impl Archive {
    fn new() -> Self {
        Self(tar::Builder::new(Vec::new()))
    }

    fn header(kind: EntryType, mode: u32, size: usize) -> Header {
        let mut header = Header::new_gnu();
        header.set_entry_type(kind);
        header.set_mode(mode);
        header.set_size(size as u64);
        header.set_uid(0);
        header.set_gid(0);
        header
    }

    fn file(&mut self, path: &str, data: &[u8]) -> Result<()> {
        self.file_with_mode(path, 0o755, data)
    }

    fn file_with_mode(&mut self, path: &str, mode: u32, data: &[u8]) -> Result<()> {
        let mut header = Self::header(EntryType::Regular, mode, data.len());
        Ok(self.0.append_data(&mut header, path, data)?)
    }

    fn dir(&mut self, path: &str, mode: u32) -> Result<()> {
        let mut header = Self::header(EntryType::Directory, mode, 0);
        Ok(self.0.append_data(&mut header, path, std::io::empty())?)
    }
}

fn base_layer() -> Result<Vec<u8>> {
    let mut layer = Archive::new();
    for dir in ["bin", "etc", "opaque"] {
        layer.dir(dir, 0o755)?;
    }
    layer.dir("tmp", 0o1777)?;
    layer.file("bin/busybox", &fs::read(BUSYBOX)?)?;
    let applets = String::from_utf8(Command::new(BUSYBOX).arg("--list").output()?.stdout)?;
    for applet in applets.lines().filter(|applet| *applet != "busybox") {
        let mut header = Archive::header(EntryType::Symlink, 0o777, 0);
        layer
            .0
            .append_link(&mut header, format!("bin/{applet}"), "busybox")?;
    }
    layer.file(
        "etc/passwd",
        b"root:x:0:0::/:/bin/sh\nuser:x:1000:1000::/tmp:/bin/sh\n",
    )?;
    layer.file("etc/group", b"root:x:0:\nuser:x:1000:\n")?;
    layer.file("etc/removed", b"")?;
    layer.file("opaque/hidden", b"")?;
    layer.file("large", &vec![1; 16 << 20])?;
    Ok(layer.0.into_inner()?)
}

fn top_layer(workload: &str, files: &[File], copies: &[PathBuf]) -> Result<Vec<u8>> {
    let mut layer = Archive::new();
    layer.file(
        workload,
        &fs::read(crate::built("guest/squeezy-workload")?)?,
    )?;
    layer.file("etc/.wh.removed", b"")?;
    layer.file("opaque/.wh..wh..opq", b"")?;
    layer.file("opaque/shown", b"")?;
    for (path, mode, data) in files {
        layer.file_with_mode(path, *mode, data)?;
    }
    for path in copies {
        layer
            .0
            .append_path_with_name(path, path.strip_prefix("/")?)?;
    }
    Ok(layer.0.into_inner()?)
}

/// Path, mode and content.
type File = (&'static str, u32, Vec<u8>);

pub struct Image {
    name: String,
    config: Value,
    files: Vec<File>,
    copies: Vec<PathBuf>,
    /// A tar file that takes the place of busybox's layer.
    base: Option<PathBuf>,
}

impl Image {
    pub fn named(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            config: json!({"Env": ["PATH=/bin"], "Cmd": ["workload", "pause"]}),
            files: Vec::new(),
            copies: Vec::new(),
            base: None,
        }
    }

    /// Puts the workload on a distribution's root filesystem, from a tar file.
    pub fn based_on(mut self, root: PathBuf) -> Self {
        self.base = Some(root);
        self.set("Env", json!(["PATH=/usr/bin:/usr/sbin", "LANG=C.UTF-8"]))
    }

    /// Real services: what `hack/build-compat-image.sh` has made.
    pub fn debian() -> Result<Self> {
        Self::debian_named(DEBIAN)
    }

    pub fn debian_named(name: &str) -> Result<Self> {
        let image = Self::named(name).based_on(crate::built("compat/root.tar")?);
        let hosts = "127.0.0.1 localhost box\n::1 localhost\n";
        let image = image.file("etc/hosts", 0o644, hosts);
        Ok(image.file("etc/resolv.conf", 0o644, "nameserver 127.0.0.1\n"))
    }

    /// Sets a key of its config, such as `Cmd`.
    pub fn set(mut self, key: &str, value: Value) -> Self {
        self.config[key] = value;
        self
    }

    pub fn file(mut self, path: &'static str, mode: u32, data: impl Into<Vec<u8>>) -> Self {
        self.files.push((path, mode, data.into()));
        self
    }

    /// Adds files of the host's, at the same paths and with the same times.
    pub fn copies(mut self, paths: impl IntoIterator<Item = PathBuf>) -> Self {
        self.copies.extend(paths);
        self
    }

    /// The image, in the format of `docker save`.
    pub fn archive(&self) -> Result<Vec<u8>> {
        let (base, workload) = match &self.base {
            Some(root) => (fs::read(root)?, "usr/bin/workload"),
            None => (base_layer()?, "bin/workload"),
        };
        let top = top_layer(workload, &self.files, &self.copies)?;
        let digests = [&base, &top].map(|layer| format!("sha256:{:x}", Sha256::digest(layer)));
        let config = json!({
            "architecture": "amd64",
            "os": "linux",
            "config": self.config,
            "rootfs": {"type": "layers", "diff_ids": digests},
        });
        let manifest =
            json!([{"Config": "config", "RepoTags": [self.name], "Layers": ["base", "top"]}]);
        let mut image = Archive::new();
        image.file("base", &base)?;
        image.file("top", &top)?;
        image.file("config", config.to_string().as_bytes())?;
        image.file("manifest.json", manifest.to_string().as_bytes())?;
        Ok(image.0.into_inner()?)
    }
}
