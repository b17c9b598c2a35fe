//! `squeezy logs`.

use std::fs::File;
use std::io::{Read, Seek};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use squeezy_state::{CONSOLE_LOG, SUPERVISOR_LOG};

use crate::arguments::Logs;
use crate::output::{plain, print};
use crate::vms::{self, Vm};

const PERIOD: Duration = Duration::from_millis(200);
const TAIL_BYTES: usize = 512;

/// One of a VM's logs, with how much of it has been printed.
struct Log {
    file: File,
    prefix: &'static str,
    /// The start of a line whose newline has not been read yet.
    partial: Vec<u8>,
    /// The last bytes read, by which the position is found again after the log is truncated.
    tail: Vec<u8>,
}

impl Log {
    /// Reads what has been appended. A full log loses its older half, and the half that stays is
    /// not returned again.
    fn read_appended(&mut self) -> Result<Vec<u8>> {
        let was_cut = self.file.metadata()?.len() < self.file.stream_position()?;
        if was_cut {
            self.file.rewind()?;
        }
        let mut appended = Vec::new();
        self.file.read_to_end(&mut appended)?;
        if was_cut
            && let Some(at) = appended
                .windows(self.tail.len())
                .position(|w| w == self.tail)
        {
            appended.drain(..at + self.tail.len());
        }
        self.tail.extend(&appended);
        (self.tail).drain(..self.tail.len().saturating_sub(TAIL_BYTES));
        Ok(appended)
    }

    fn print_appended(&mut self, is_last: bool) -> Result<()> {
        let appended = self.read_appended()?;
        self.partial.extend(appended);
        let last_newline = self.partial.iter().rposition(|byte| *byte == b'\n');
        let whole = match is_last {
            true => self.partial.len(),
            false => last_newline.map_or(0, |at| at + 1),
        };
        let appended: Vec<u8> = self.partial.drain(..whole).collect();
        let line = |line| format!("{}{}\n", self.prefix, plain(line).trim_end());
        let text = String::from_utf8_lossy(&appended);
        print(&text.lines().map(line).collect::<String>())
    }
}

fn open(vm: &Vm, name: &str, prefix: &'static str) -> Result<Log> {
    let file = File::open(vm.dir.file(name));
    let file = file.with_context(|| format!("open the {name} of VM {}", vm.name))?;
    Ok(Log {
        file,
        prefix,
        partial: Vec::new(),
        tail: Vec::new(),
    })
}

/// The VMs whose logs are wanted, the oldest first.
fn choose(Logs { vm: name, all, .. }: &Logs) -> Result<Vec<Vm>> {
    if !all && let Some(vm) = vms::find(vms::live()?, name)? {
        return Ok(vec![vm]);
    }
    Ok(vms::called(vms::with_logs()?, name))
}

pub async fn run(arguments: &Logs) -> Result<()> {
    let vms = choose(arguments)?;
    ensure!(!vms.is_empty(), vms::no_such(&arguments.vm));
    for vm in &vms {
        if vms.len() > 1 {
            print(&format!("==> VM {} <==\n", vm.name))?;
        }
        show(vm, arguments, arguments.follow && vm.dir.is_live()).await?;
    }
    Ok(())
}

async fn show(vm: &Vm, arguments: &Logs, follow: bool) -> Result<()> {
    let mut names = match (arguments.console, arguments.supervisor) {
        (true, _) => vec![(CONSOLE_LOG, "")],
        (_, true) => vec![(SUPERVISOR_LOG, "")],
        _ => vec![(CONSOLE_LOG, "console: "), (SUPERVISOR_LOG, "supervisor: ")],
    };
    // A boot may have ended before it had a console.
    names.retain(|(name, _)| vm.dir.is_live() || vm.dir.file(name).exists());
    let logs = names
        .into_iter()
        .map(|(name, prefix)| open(vm, name, prefix));
    let mut logs = logs.collect::<Result<Vec<_>>>()?;
    loop {
        let is_last = !follow || vm.is_gone();
        logs.iter_mut()
            .try_for_each(|log| log.print_appended(is_last))?;
        if is_last {
            return Ok(());
        }
        tokio::time::sleep(PERIOD).await;
    }
}

#[cfg(test)]
mod tests {
    use squeezy_state::VmDir;

    use super::*;

    #[test]
    fn nothing_is_read_twice_when_a_log_is_cut() {
        let dir = tempfile::tempdir().unwrap();
        let lines = |from, to| String::from_iter((from..to).map(|n: u32| format!("{n}\n")));
        let write = |text| std::fs::write(dir.path().join("log"), text).unwrap();
        write(lines(0, 1000));
        let vm = Vm {
            name: String::new(),
            pool: String::new(),
            dir: VmDir::at(dir.path().into()),
        };
        let mut log = open(&vm, "log", "").unwrap();
        assert_eq!(log.read_appended().unwrap(), lines(0, 1000).as_bytes());
        write(lines(500, 1100));
        assert_eq!(log.read_appended().unwrap(), lines(1000, 1100).as_bytes());
    }
}
