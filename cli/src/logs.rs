//! `squeezy logs`.

use std::fs::File;
use std::io::{Read, Seek};
use std::time::Duration;

use anyhow::{Context, Result};
use squeezy_protocol::supervisor::{CONSOLE_LOG, SUPERVISOR_LOG};

use crate::arguments::Logs;
use crate::output::{plain, print};
use crate::vms::{self, Vm};

const PERIOD: Duration = Duration::from_millis(200);

struct Log {
    file: File,
    prefix: &'static str,
    /// What has been read of a line that has not ended.
    partial: Vec<u8>,
}

impl Log {
    fn print_news(&mut self, is_last: bool) -> Result<()> {
        // The console's log is cut when it is full.
        if self.file.metadata()?.len() < self.file.stream_position()? {
            self.file.rewind()?;
        }
        self.file.read_to_end(&mut self.partial)?;
        let last_newline = self.partial.iter().rposition(|byte| *byte == b'\n');
        let whole = if is_last {
            self.partial.len()
        } else {
            last_newline.map_or(0, |at| at + 1)
        };
        let news: Vec<u8> = self.partial.drain(..whole).collect();
        let line = |line| format!("{}{}\n", self.prefix, plain(line).trim_end());
        print(
            &String::from_utf8_lossy(&news)
                .lines()
                .map(line)
                .collect::<String>(),
        )
    }
}

fn open(vm: &Vm, name: &str, prefix: &'static str) -> Result<Log> {
    let file = File::open(vm.dir.join(name));
    let file = file.with_context(|| format!("open the {name} of VM {}", vm.name))?;
    Ok(Log {
        file,
        prefix,
        partial: Vec::new(),
    })
}

pub async fn run(arguments: &Logs) -> Result<()> {
    let name = &arguments.vm;
    let (vm, follow) = match vms::find(vms::live()?, name)? {
        Some(vm) => (Some(vm), arguments.follow),
        None => (vms::find(vms::failed()?, name)?, false),
    };
    let vm = vm.with_context(|| vms::no_such(name))?;
    let mut logs = match (arguments.console, arguments.supervisor) {
        (true, _) => vec![open(&vm, CONSOLE_LOG, "")?],
        (_, true) => vec![open(&vm, SUPERVISOR_LOG, "")?],
        _ => vec![
            open(&vm, CONSOLE_LOG, "console: ")?,
            open(&vm, SUPERVISOR_LOG, "supervisor: ")?,
        ],
    };
    loop {
        let is_last = !follow || vm.is_gone();
        logs.iter_mut()
            .try_for_each(|log| log.print_news(is_last))?;
        if is_last {
            return Ok(());
        }
        tokio::time::sleep(PERIOD).await;
    }
}
