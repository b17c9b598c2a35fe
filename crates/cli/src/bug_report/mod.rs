//! `squeezy report`: one archive for a bug report. It takes a fixed list of files and outputs, none of
//! which has a pod's spec, volumes, streams or memory.

mod scrub;

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use flate2::Compression;
use flate2::write::GzEncoder;
use squeezy_config::DEFAULT_PATH;
use squeezy_layout::{COMMAND, Version};
use squeezy_state::{CAUSE, CONSOLE_LOG, IDENTITY, SUPERVISOR_LOG};
use tokio::process::Command;

use crate::arguments::BugReport;
use crate::output::print;
use crate::vms;

/// How long each command may take. `check` boots VMs.
const TIMEOUT: Duration = Duration::from_secs(600);
/// The most that is read of one file.
const MAX_BYTES: u64 = 2 << 20;
const HOST_FILES: [&str; 12] = [
    "/etc/os-release",
    "/proc/version",
    "/proc/cpuinfo",
    "/proc/meminfo",
    "/proc/swaps",
    "/proc/loadavg",
    "/proc/uptime",
    "/proc/cgroups",
    "/proc/pressure/memory",
    "/sys/fs/cgroup/cgroup.controllers",
    "/sys/kernel/mm/transparent_hugepage/enabled",
    "/sys/kernel/mm/transparent_hugepage/shmem_enabled",
];

/// The names and contents of the archive's files.
type Entries = Vec<(String, String)>;

fn read(path: impl AsRef<Path>) -> Option<String> {
    let (file, mut bytes) = (File::open(path).ok()?, Vec::new());
    file.take(MAX_BYTES).read_to_end(&mut bytes).ok()?;
    Some(String::from_utf8_lossy(&bytes).into())
}

/// All that a command prints. Its failure belongs in the report too.
async fn output_of(command: &mut Command) -> String {
    let output = command.stdin(Stdio::null()).kill_on_drop(true).output();
    match tokio::time::timeout(TIMEOUT, output).await {
        Ok(Ok(output)) => String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into(),
        Ok(Err(error)) => format!("it did not start: {error}\n"),
        Err(_) => format!("it did not end in {TIMEOUT:?}\n"),
    }
}

fn logs() -> Result<Entries> {
    let mut entries = Entries::new();
    for vm in vms::with_logs()? {
        for name in [IDENTITY, CAUSE, SUPERVISOR_LOG, CONSOLE_LOG] {
            let is_log = [SUPERVISOR_LOG, CONSOLE_LOG].contains(&name);
            let text =
                read(vm.dir.file(name)).map(|it| if is_log { scrub::scrub(&it) } else { it });
            entries.extend(text.map(|text| (format!("vms/{}/{name}", vm.name), text)));
        }
    }
    Ok(entries)
}

async fn gather(arguments: &BugReport) -> Result<Entries> {
    let (program, file) = (
        Version::own()?.file(COMMAND),
        arguments.file.path.as_deref(),
    );
    let own = |words: &[&str], takes_config: bool| {
        let mut command = Command::new(&program);
        command.args(words);
        if let Some(file) = file.filter(|_| takes_config) {
            command.arg("--config").arg(file);
        }
        command
    };
    let mut check = own(&["check"], true);
    check.arg("--address").arg(&arguments.socket.address);
    let mut entries = logs()?;
    // `check` comes last, since its VMs would show in the others.
    for (name, mut command) in [
        ("ls.txt", own(&["ls"], false)),
        ("ls.json", own(&["ls", "--json"], false)),
        ("metrics.txt", own(&["metrics"], true)),
        ("config-effective.toml", own(&["config"], true)),
        ("check.txt", check),
    ] {
        entries.push((name.into(), output_of(&mut command).await));
    }
    let mut versions = format!("squeezy {} at {program:?}\n", env!("CARGO_PKG_VERSION"));
    versions += &crate::check::containerd_version(&arguments.socket.address).await;
    entries.push(("versions.txt".into(), versions));
    let config = read(file.unwrap_or(Path::new(DEFAULT_PATH)));
    entries.extend(config.map(|text| ("config.toml".into(), text)));
    let host = HOST_FILES.map(|path| Some((format!("host{path}"), read(path)?)));
    entries.extend(host.into_iter().flatten());
    Ok(entries)
}

fn pack(entries: Entries, dir: &str, seconds: u64, to: impl Write) -> Result<()> {
    let mut archive = tar::Builder::new(GzEncoder::new(to, Compression::default()));
    for (name, text) in entries {
        let mut header = tar::Header::new_gnu();
        header.set_size(text.len() as u64);
        header.set_mode(0o600);
        header.set_mtime(seconds);
        archive.append_data(&mut header, format!("{dir}/{name}"), text.as_bytes())?;
    }
    Ok(archive.into_inner()?.finish().map(drop)?)
}

pub async fn run(arguments: &BugReport) -> Result<()> {
    let is_root = rustix::process::geteuid().is_root();
    ensure!(is_root, "run this as root, since it reads the VMs' logs");
    let now = SystemTime::now();
    let time = humantime::format_rfc3339_seconds(now).to_string();
    let name = format!("squeezy-report-{}", time.replace(['-', ':'], ""));
    let path = (arguments.output.clone()).unwrap_or_else(|| format!("{name}.tar.gz").into());
    let doing = || format!("write {}", path.display());
    ensure!(!path.exists(), "{} exists already", path.display());
    let seconds = now.duration_since(SystemTime::UNIX_EPOCH)?.as_secs();
    let (entries, mut options) = (gather(arguments).await?, File::options());
    let file = options.write(true).create_new(true).mode(0o600).open(&path);
    let packed = pack(entries, &name, seconds, file.with_context(doing)?);
    (packed.inspect_err(|_| _ = fs::remove_file(&path))).with_context(doing)?;
    print(&format!("{}\n", path.display()))
}
