//! A bare VM on Cloud Hypervisor, for the selftests.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};
use squeezy_util::Size;

use super::{BareVmSpec, Monitor};
use crate::{Session, eventually, on_host};

pub struct Api {
    socket: PathBuf,
    boot_memory: Size,
    memory_files: [PathBuf; 2],
}

/// The descriptor by which the process holds a memfd of that size.
fn memfd(pid: u32, size: Size) -> Result<PathBuf> {
    let is_it = |fd: &PathBuf| {
        fs::read_link(fd).is_ok_and(|to| to.to_string_lossy().starts_with("/memfd:"))
            && fd.metadata().is_ok_and(|file| file.len() == size.bytes())
    };
    let open = fs::read_dir(format!("/proc/{pid}/fd"))?.flatten();
    open.map(|fd| fd.path()).find(is_it).context("no memfd")
}

pub fn start(
    dir: &Path,
    spec: &BareVmSpec,
    [kernel, initrd, arguments]: [&str; 3],
) -> Result<(Session, Box<dyn Monitor>)> {
    let (socket, sizes) = (dir.join("api.sock"), [spec.boot_memory, spec.region]);
    let [boot, region] = sizes.map(Size::bytes);
    let mut vmm = Command::new("cloud-hypervisor");
    vmm.arg("--api-socket").arg(&socket);
    vmm.args(["--serial", "tty", "--console", "off"]);
    vmm.args(["--cpus", &format!("boot={}", spec.cpus)]);
    vmm.arg("--memory").arg(format!(
        "size={boot},shared=on,hotplug_method=virtio-mem,hotplug_size={region}"
    ));
    vmm.args(["--kernel", kernel, "--initramfs", initrd]);
    vmm.args(["--cmdline", arguments]);
    let console = Session::start_on_terminal(vmm)?;
    let [boot, region] = sizes.map(|size| eventually(|| memfd(console.pid(), size)));
    let api = Api {
        socket,
        boot_memory: spec.boot_memory,
        memory_files: [boot?, region?],
    };
    Ok((console, Box::new(api)))
}

impl Api {
    fn curl(&self, endpoint: &str, options: &str) -> Result<String> {
        on_host(&format!(
            "curl -sS --fail-with-body --unix-socket {:?} {options} http://localhost/api/v1/{endpoint}",
            self.socket
        ))
    }
}

impl Monitor for Api {
    fn request(&mut self, size: Size) -> Result<()> {
        let body = json!({"desired_ram": self.boot_memory + size});
        (self.curl("vm.resize", &format!("-X PUT --json '{body}'"))).map(drop)
    }

    fn plugged(&mut self) -> Result<Size> {
        let mut info: Value = serde_json::from_str(&self.curl("vm.info", "")?)?;
        let all: Size = serde_json::from_value(info["memory_actual_size"].take())?;
        Ok(all - self.boot_memory)
    }

    fn memory_files(&self) -> [PathBuf; 2] {
        self.memory_files.clone()
    }

    fn qmp(&mut self, command: &str, _: Value) -> Result<Value> {
        bail!("only QEMU has the command {command}")
    }
}
