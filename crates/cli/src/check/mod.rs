//! `squeezy check`.

mod boot;
mod containerd;
mod host;

use std::process::Stdio;
use std::time::Duration;

use anstyle::AnsiColor;
use anyhow::{Context, Result, anyhow, ensure};
use serde::Serialize;
use serde_json::json;
use squeezy_config::{Config, DEFAULT_PATH, VmPlan};
use tokio::process::Command;

pub use self::containerd::version as containerd_version;
use crate::arguments::Check;
use crate::output::{plain, print, print_json};

const TIMEOUT: Duration = Duration::from_secs(180);

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Ok,
    Warning,
    Failed,
}

#[derive(Serialize)]
struct Finding {
    name: &'static str,
    verdict: Verdict,
    detail: String,
    fix: Option<String>,
}

impl Finding {
    fn of(name: &'static str, outcome: Result<String>, fix: &str) -> Self {
        let (verdict, detail, fix) = match outcome {
            Ok(detail) => (Verdict::Ok, detail, None),
            Err(error) => (Verdict::Failed, format!("{error:#}"), Some(fix.into())),
        };
        Self {
            name,
            verdict,
            detail,
            fix,
        }
    }

    /// Makes a failure a warning, for something that Squeezy runs without.
    fn optional(mut self) -> Self {
        if self.verdict == Verdict::Failed {
            self.verdict = Verdict::Warning;
        }
        self
    }

    fn render(&self) -> String {
        let (word, colour) = match self.verdict {
            Verdict::Ok => ("ok", AnsiColor::Green),
            Verdict::Warning => ("warning", AnsiColor::Yellow),
            Verdict::Failed => ("failed", AnsiColor::Red),
        };
        let (style, name, detail) = (colour.on_default(), self.name, plain(&self.detail));
        let mut text = format!("{style}{word:9}{style:#}{name:18}{detail}\n");
        if let Some(fix) = &self.fix {
            text += &format!("{:27}Fix: {}\n", "", plain(fix));
        }
        text
    }
}

/// The findings so far. Each is printed as it comes, unless JSON is wanted.
struct Findings {
    all: Vec<Finding>,
    json: bool,
}

impl Findings {
    fn add(&mut self, finding: Finding) -> Result<()> {
        if !self.json {
            print(&finding.render())?;
        }
        self.all.push(finding);
        Ok(())
    }

    fn failures(&self) -> Vec<&'static str> {
        let failed = self.all.iter().filter(|f| f.verdict == Verdict::Failed);
        failed.map(|finding| finding.name).collect()
    }
}

/// Runs a command, and returns what it printed if it succeeded.
async fn output_of(command: &mut Command) -> Result<String> {
    let program = command.as_std().get_program().display().to_string();
    let output = command.stdin(Stdio::null()).kill_on_drop(true).output();
    let doing = || format!("run {program}");
    let output = tokio::time::timeout(TIMEOUT, output).await;
    let output = output.with_context(doing)?.with_context(doing)?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(String::from_utf8_lossy(&output.stdout).into()),
        "" => Err(anyhow!("{program} ended with {}", output.status)),
        cause => Err(anyhow!("{cause}")),
    }
}

fn load(arguments: &Check) -> Result<(Vec<VmPlan>, Config)> {
    let config = Config::load(arguments.file.path.as_deref())?;
    Ok((config.plan_for_each_vmm()?, config))
}

pub async fn run(arguments: &Check) -> Result<()> {
    let is_root = rustix::process::geteuid().is_root();
    ensure!(is_root, "run this as root, since it boots a VM");
    let json = arguments.format.json;
    let mut findings = Findings {
        all: Vec::new(),
        json,
    };
    let loaded = load(arguments);
    let described = match &loaded {
        Ok((plans, _)) => {
            let (memory, cpus) = (plans[0].max_memory(), plans[0].cpus);
            Ok(format!("a VM can have {memory} and {cpus} vCPUs"))
        }
        Err(error) => Err(anyhow!("{error:#}")),
    };
    let file = arguments.file.path.clone().unwrap_or(DEFAULT_PATH.into());
    let fix = format!("correct {}", file.display());
    findings.add(Finding::of("config", described, &fix))?;
    // The rest can still be checked, with the defaults.
    let (plans, config) = match loaded {
        Ok(loaded) => loaded,
        Err(_) => (Config::default().plan_for_each_vmm()?, Config::default()),
    };
    let needs_kvm = config.needs_kvm() || (arguments.no_fallback && !config.asks_for_emulation());
    for finding in host::check(&plans, needs_kvm).await {
        findings.add(finding)?;
    }
    let for_sleep = config.sleep_directories();
    for directory in &for_sleep {
        findings.add(host::sleep_disk(directory))?;
    }
    let can_boot = findings.failures().is_empty();
    for finding in containerd::check(&arguments.socket.address, !for_sleep.is_empty()).await {
        findings.add(finding)?;
    }
    if can_boot {
        for group in boot::groups(&config)? {
            let found = group.check().await;
            found.into_iter().try_for_each(|it| findings.add(it))?;
        }
    } else {
        let untried = Err(anyhow!("not tried"));
        findings.add(Finding::of("boot", untried, "mend the failures above"))?;
    }

    let failures = findings.failures().join(", ");
    if json {
        print_json(&json!({"ok": failures.is_empty(), "checks": findings.all}))?;
    }
    ensure!(failures.is_empty(), "these checks failed: {failures}");
    Ok(())
}
