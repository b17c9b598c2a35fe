//! The guest's kernel with a shell on its console, for selftests and baselines.

mod cloud_hypervisor;
mod qemu;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use squeezy_util::Size;

use crate::vmm::{self, VmmKind};
use crate::{Output, Session, Turn, host, image};

/// The selftests take minutes under KASAN and emulation, and print little meanwhile.
const LINE_TIMEOUT: Duration = Duration::from_secs(900);
const END: &str = "command ended with";

const INIT: &str = "#!/bin/busybox sh
/bin/busybox --install -s /bin
mkdir -p /proc /sys /tmp
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
stty -echo
echo ready
while read -r command; do eval \"$command\"; echo \"command ended with $?\"; done
";

pub struct BareVmSpec {
    pub boot_memory: Size,
    /// The size of the virtio-mem device.
    pub region: Size,
    pub cpus: usize,
    pub reclaim: Reclaim,
}

/// How the VM gives memory back. With any but the first, virtio-mem adds movable memory.
#[derive(Clone, Copy, PartialEq)]
pub enum Reclaim {
    Partitions,
    StockVirtioMem,
    Balloon,
    FreePageReporting,
}

/// A connection to the VMM.
trait Monitor: Send + Sync {
    fn request(&mut self, size: Size) -> Result<()>;
    fn plugged(&mut self) -> Result<Size>;
    fn memory_files(&self) -> [PathBuf; 2];
    fn qmp(&mut self, command: &str, arguments: Value) -> Result<Value>;
}

pub struct BareVm {
    console: Session,
    monitor: Box<dyn Monitor>,
    _turn: Arc<Turn>,
}

fn write_initrd(dir: &Path, kernel: &Path) -> Result<PathBuf> {
    let root = dir.join("initrd");
    fs::create_dir_all(root.join("bin"))?;
    fs::copy(image::BUSYBOX, root.join("bin/busybox"))?;
    fs::copy(
        crate::built("guest/squeezy-workload")?,
        root.join("bin/workload"),
    )?;
    let modules = kernel.join("usr/lib");
    if modules.exists() {
        crate::on_host(&format!(
            "cd {root:?}; cp -r {modules:?} lib; ln -s bin sbin"
        ))?;
    }
    for entry in kernel.read_dir()? {
        let entry = entry?;
        if entry.file_name().to_string_lossy().ends_with("_test") {
            fs::copy(entry.path(), root.join("bin").join(entry.file_name()))?;
        }
    }
    fs::write(root.join("init"), INIT)?;
    fs::set_permissions(root.join("init"), fs::Permissions::from_mode(0o755))?;
    let mut pack = Command::new("sh");
    pack.args(["-c", "cd \"$0\" && find . | cpio -o -H newc >\"$0.cpio\""])
        .arg(&root);
    Output::of(&pack, b"")?.success()?;
    Ok(root.with_extension("cpio"))
}

impl BareVm {
    pub fn boot(spec: &BareVmSpec) -> Result<Self> {
        Self::boot_kernel(&crate::kernel_dir()?, spec)
    }

    /// Boots another kernel: a directory with `vmlinuz`, and any modules under `usr/lib`.
    pub fn boot_kernel(kernel: &Path, spec: &BareVmSpec) -> Result<Self> {
        Self::boot_in(&Arc::new(Turn::take()?), kernel, spec, &[])
    }

    /// Several at once, each with a link to the host, and any `disk` as a read-only `/dev/vda`. Also
    /// returns each guest's address.
    pub fn boot_linked(
        spec: &BareVmSpec,
        count: u8,
        disk: Option<&Path>,
    ) -> Result<Vec<(Self, [u8; 4])>> {
        let turn = Arc::new(Turn::take()?);
        let boot = |&number: &u8| {
            let (tap, net) = (format!("bare{number}"), format!("10.78.{number}"));
            let netdev = format!("tap,id=net,ifname={tap},script=no,downscript=no");
            let mut devices = vec!["-netdev", &netdev];
            devices.extend(["-device", "virtio-net-pci,netdev=net,romfile="]);
            let path = disk.map(|path| path.display().to_string().replace(',', ",,"));
            let drive = path.map(|path| format!("if=virtio,format=raw,readonly=on,file={path}"));
            devices.extend(drive.iter().flat_map(|drive| ["-drive", drive]));
            let mut vm = Self::boot_in(&turn, &crate::kernel_dir()?, spec, &devices)?;
            crate::on_host(&format!(
                "ip address add {net}.1/24 dev {tap}; ip link set {tap} up"
            ))?;
            vm.sh(&format!(
                "ip address add {net}.2/24 dev eth0 && ip link set eth0 up"
            ))?;
            Ok((vm, [10, 78, number, 2]))
        };
        crate::together(&Vec::from_iter(0..count), boot)
    }

    fn boot_in(
        turn: &Arc<Turn>,
        kernel: &Path,
        spec: &BareVmSpec,
        devices: &[&str],
    ) -> Result<Self> {
        let dir = tempfile::tempdir_in(turn.path(""))?.keep();
        let [kernel, initrd] = [kernel.join("vmlinuz"), write_initrd(&dir, kernel)?];
        let arguments = format!(
            "console=ttyS0 loglevel=3 log_buf_len=16M panic=-1 no_timer_check tsc=reliable \
             rcupdate.rcu_expedited=1 virtio_mem.partitions={}",
            u8::from(spec.reclaim == Reclaim::Partitions)
        );
        let [kernel, initrd] = [kernel, initrd].map(|path| path.display().to_string());
        let guest = [&*kernel, &initrd, &arguments];
        let (console, monitor) = match vmm::kind() {
            VmmKind::Qemu => qemu::start(&dir, spec, guest, devices)?,
            VmmKind::CloudHypervisor => cloud_hypervisor::start(&dir, spec, guest)?,
        };
        let mut vm = Self {
            console,
            monitor,
            _turn: turn.clone(),
        };
        vm.read_until("ready")?;
        Ok(vm)
    }

    /// Returns the lines before the marker, and what follows it on its own.
    fn read_until(&mut self, marker: &str) -> Result<(String, String)> {
        let mut before = String::new();
        loop {
            let line = self.console.line_within(LINE_TIMEOUT);
            let line = line.with_context(|| format!("the guest stopped after:\n{before}"))?;
            match line.strip_prefix(marker) {
                Some(rest) => return Ok((before, rest.trim().into())),
                None => before += &format!("{line}\n"),
            }
        }
    }

    /// Returns what the command printed, if it succeeded.
    pub fn sh(&mut self, command: &str) -> Result<String> {
        self.console.send(command)?;
        let (output, status) = self.read_until(END)?;
        ensure!(status == "0", "`{command}` ended with {status}:\n{output}");
        Ok(output.trim().into())
    }

    pub fn request(&mut self, size: Size) -> Result<()> {
        self.monitor.request(size)
    }

    pub fn plugged(&mut self) -> Result<Size> {
        self.monitor.plugged()
    }

    /// What the host really spends on the virtio-mem device.
    pub fn resident(&self) -> Result<Size> {
        host::resident(&self.memory_files()[1])
    }

    /// The files behind its boot memory and its virtio-mem device.
    pub fn memory_files(&self) -> [PathBuf; 2] {
        self.monitor.memory_files()
    }

    pub fn vmm_pid(&self) -> u32 {
        self.console.pid()
    }

    /// Asks the balloon to leave the guest this much of its boot memory.
    pub fn balloon_to(&mut self, size: Size) -> Result<()> {
        self.monitor
            .qmp("balloon", json!({"value": size}))
            .map(drop)
    }

    pub fn left_by_balloon(&mut self) -> Result<Size> {
        let mut balloon = self.monitor.qmp("query-balloon", json!({}))?;
        Ok(serde_json::from_value(balloon["actual"].take())?)
    }

    /// The number after `key` in a file such as `/proc/vmstat`.
    pub fn counter(&mut self, file: &str, key: &str) -> Result<u64> {
        Ok(self
            .sh(&format!("awk '$1 == \"{key}\" {{ print $2 }}' {file}"))?
            .parse()?)
    }
}
