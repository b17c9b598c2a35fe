//! The guest's kernel with a shell on its console, for selftests and baselines.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use squeezy_protocol::Size;

use crate::host::{self, HugeTmpfs};
use crate::{Output, Session, Turn, eventually, image};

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
    /// Of the virtio-mem device.
    pub region: Size,
    pub cpus: usize,
    /// Otherwise the driver is stock, and adds movable memory.
    pub partitions: bool,
}

pub struct BareVm {
    console: Session,
    monitor: BufReader<UnixStream>,
    memory: HugeTmpfs,
    _turn: Turn,
}

fn write_initrd(turn: &Turn) -> Result<PathBuf> {
    let root = turn.path("initrd");
    fs::create_dir_all(root.join("bin"))?;
    fs::copy(image::BUSYBOX, root.join("bin/busybox"))?;
    fs::copy(
        crate::built("guest/squeezy-workload")?,
        root.join("bin/workload"),
    )?;
    for entry in crate::kernel_dir()?.read_dir()? {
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

/// As the runtime decides.
fn has_kvm() -> bool {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    cpuinfo
        .split_whitespace()
        .any(|flag| ["vmx", "svm"].contains(&flag))
        && fs::File::options().write(true).open("/dev/kvm").is_ok()
}

impl BareVm {
    /// Like the shim, tries again if emulation trips over the kernel patching its own code.
    pub fn boot(spec: &BareVmSpec) -> Result<Self> {
        match Self::try_boot(spec) {
            Err(error) if !has_kvm() && error.to_string().contains("Oops: int3") => {
                eprintln!("booting again after an int3 oops");
                Self::try_boot(spec)
            }
            booted => booted,
        }
    }

    fn try_boot(spec: &BareVmSpec) -> Result<Self> {
        let turn = Turn::take()?;
        let memory = HugeTmpfs::mount(turn.path("memory"))?;
        let socket = turn.path("qmp.sock");
        let (boot, region) = (spec.boot_memory.bytes(), spec.region.bytes());
        let backend = |id: &str, size: u64| {
            let path = memory.0.join(id);
            format!(
                "memory-backend-file,share=on,align=2M,id={id},size={size},mem-path={}",
                path.display()
            )
        };
        let mut qemu = Command::new("qemu-system-x86_64");
        qemu.args([
            "-nodefaults",
            "-no-reboot",
            "-display",
            "none",
            "-serial",
            "stdio",
        ]);
        qemu.args(if has_kvm() {
            ["-accel", "kvm", "-cpu", "host"]
        } else {
            ["-accel", "tcg", "-cpu", "max,la57=off"]
        });
        qemu.args([
            "-machine",
            "q35,memory-backend=boot",
            "-smp",
            &spec.cpus.to_string(),
        ]);
        qemu.args(["-m", &format!("{boot}B,maxmem={}B", boot + region)]);
        qemu.args([
            "-object",
            &backend("boot", boot),
            "-object",
            &backend("region", region),
        ]);
        qemu.args([
            "-device",
            "virtio-mem-pci,id=mem,memdev=region,block-size=2M",
        ]);
        qemu.args([
            "-qmp",
            &format!("unix:{},server=on,wait=off", socket.display()),
        ]);
        qemu.arg("-kernel")
            .arg(crate::kernel_dir()?.join("vmlinuz"));
        qemu.arg("-initrd")
            .arg(write_initrd(&turn)?)
            .arg("-append")
            .arg(format!(
                "console=ttyS0 loglevel=3 log_buf_len=16M panic=-1 no_timer_check tsc=reliable \
             rcupdate.rcu_expedited=1 virtio_mem.partitions={}",
                u8::from(spec.partitions)
            ));

        let console = Session::start(qemu)?;
        let monitor = eventually(|| Ok(UnixStream::connect(&socket)?))?;
        monitor.set_read_timeout(Some(crate::TIMEOUT))?;
        let mut vm = Self {
            console,
            monitor: BufReader::new(monitor),
            memory,
            _turn: turn,
        };
        vm.qmp("qmp_capabilities", json!({}))?;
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

    fn qmp(&mut self, command: &str, arguments: Value) -> Result<Value> {
        let request = json!({"execute": command, "arguments": arguments});
        self.monitor
            .get_mut()
            .write_all(request.to_string().as_bytes())?;
        for line in (&mut self.monitor).lines() {
            let mut message: Value = serde_json::from_str(&line?)?;
            ensure!(message["error"].is_null(), "{message}");
            if !message["return"].is_null() {
                return Ok(message["return"].take());
            }
        }
        bail!("QEMU has gone")
    }

    pub fn request(&mut self, size: Size) -> Result<()> {
        let arguments = json!({"path": "mem", "property": "requested-size", "value": size});
        self.qmp("qom-set", arguments).map(drop)
    }

    pub fn plugged(&mut self) -> Result<Size> {
        let size = self.qmp("qom-get", json!({"path": "mem", "property": "size"}))?;
        Ok(serde_json::from_value(size)?)
    }

    /// What the host really spends on the virtio-mem device.
    pub fn resident(&self) -> Result<Size> {
        host::resident(&self.memory.0.join("region"))
    }

    /// The number after `key` in a file such as `/proc/vmstat`.
    pub fn counter(&mut self, file: &str, key: &str) -> Result<u64> {
        Ok(self
            .sh(&format!("awk '$1 == \"{key}\" {{ print $2 }}' {file}"))?
            .parse()?)
    }
}
