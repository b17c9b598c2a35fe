//! A bare VM on QEMU.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, bail, ensure};
use serde_json::{Value, json};
use squeezy_config::Kvm;
use squeezy_util::Size;

use super::{BareVmSpec, Monitor, Reclaim};
use crate::host::HugeTmpfs;
use crate::{Session, eventually};

pub struct Qmp {
    stream: BufReader<UnixStream>,
    memory: HugeTmpfs,
}

/// The array has the paths of the kernel and the initrd, and the kernel's arguments.
pub fn start(
    dir: &Path,
    spec: &BareVmSpec,
    [kernel, initrd, arguments]: [&str; 3],
    devices: &[&str],
) -> Result<(Session, Box<dyn Monitor>)> {
    let memory = HugeTmpfs::mount(dir.join("memory"))?;
    let socket = dir.join("qmp.sock");
    let (boot, region) = (spec.boot_memory.bytes(), spec.region.bytes());
    let mut qemu = Command::new("qemu-system-x86_64");
    qemu.args("-nodefaults -no-reboot -display none -serial stdio".split(' '));
    qemu.args(if Kvm::find().is_ok() {
        ["-accel", "kvm", "-cpu", "host"]
    } else {
        ["-accel", "tcg", "-cpu", "max,la57=off,erms=off"]
    });
    qemu.args(["-machine", "q35,memory-backend=boot"]);
    qemu.args(["-smp", &spec.cpus.to_string()]);
    qemu.args(["-m", &format!("{boot}B,maxmem={}B", boot + region)]);
    for (id, size) in [("boot", boot), ("region", region)] {
        let path = memory.0.join(id);
        qemu.arg("-object").arg(format!(
            "memory-backend-file,share=on,align=2M,id={id},size={size},mem-path={}",
            path.display()
        ));
    }
    qemu.arg("-device")
        .arg("virtio-mem-pci,id=mem,memdev=region,block-size=2M");
    match spec.reclaim {
        Reclaim::Balloon => qemu.args(["-device", "virtio-balloon-pci"]),
        Reclaim::FreePageReporting => {
            qemu.args(["-device", "virtio-balloon-pci,free-page-reporting=on"])
        }
        Reclaim::Partitions | Reclaim::StockVirtioMem => &mut qemu,
    };
    qemu.args(devices);
    qemu.arg("-qmp")
        .arg(format!("unix:{},server=on,wait=off", socket.display()));
    qemu.args(["-kernel", kernel, "-initrd", initrd, "-append", arguments]);

    let console = Session::start(qemu)?;
    let stream = eventually(|| Ok(UnixStream::connect(&socket)?))?;
    stream.set_read_timeout(Some(crate::TIMEOUT))?;
    let stream = BufReader::new(stream);
    let mut monitor = Qmp { stream, memory };
    monitor.qmp("qmp_capabilities", json!({}))?;
    Ok((console, Box::new(monitor)))
}

impl Monitor for Qmp {
    fn request(&mut self, size: Size) -> Result<()> {
        let arguments = json!({"path": "mem", "property": "requested-size", "value": size});
        self.qmp("qom-set", arguments).map(drop)
    }

    fn plugged(&mut self) -> Result<Size> {
        let size = self.qmp("qom-get", json!({"path": "mem", "property": "size"}))?;
        Ok(serde_json::from_value(size)?)
    }

    fn memory_files(&self) -> [PathBuf; 2] {
        ["boot", "region"].map(|name| self.memory.0.join(name))
    }

    fn qmp(&mut self, command: &str, arguments: Value) -> Result<Value> {
        let request = json!({"execute": command, "arguments": arguments});
        (self.stream.get_mut()).write_all(request.to_string().as_bytes())?;
        for line in (&mut self.stream).lines() {
            let mut message: Value = serde_json::from_str(&line?)?;
            ensure!(message["error"].is_null(), "{message}");
            if !message["return"].is_null() {
                return Ok(message["return"].take());
            }
        }
        bail!("QEMU has gone")
    }
}
