//! Trims the console log, and finds warnings and errors in it. The guest controls the text.

use squeezy_api::agent::printable;

/// The log's maximum size. Past this, the older half is dropped.
pub const MAX_BYTES: usize = 256 << 10;
/// How many bytes are always kept before and after the start of the kernel's first warning.
const AROUND_A_WARNING: (usize, usize) = (1 << 10, 16 << 10);
/// The kernel starts a line with one of these when it has found a fault in itself.
const WARNINGS: [&str; 4] = ["WARNING: ", "BUG: ", "kernel BUG at ", "Oops: "];
/// How many of the console's last error lines are quoted, and how much of each.
const QUOTED_LINES: usize = 4;
const QUOTED_CHARS: usize = 300;
/// A kernel message that contains one of these tells why the guest has stopped making progress.
const KERNEL_TROUBLE: [&str; 5] = [
    "BUG: ",
    "kernel BUG at ",
    "Out of memory: ",
    "detected stall",
    "Initramfs unpacking failed",
];

/// The offset of each complete line that starts a warning. Kernel messages begin with a timestamp.
fn warnings(log: &[u8]) -> impl Iterator<Item = usize> {
    let mut end = 0;
    let lines = log.split_inclusive(|byte| *byte == b'\n');
    lines.filter_map(move |line| {
        end += line.len();
        let text = String::from_utf8_lossy(line.strip_prefix(b"[")?.strip_suffix(b"\n")?);
        let (_, message) = text.split_once("] ")?;
        let is_warning = WARNINGS.iter().any(|start| message.starts_with(start));
        is_warning.then_some(end - line.len())
    })
}

/// Drops the older half, except for the first warning in it.
pub fn shorten(log: &mut Vec<u8>) {
    let (half, (before, after)) = (MAX_BYTES / 2, AROUND_A_WARNING);
    let first = warnings(log).next().filter(|at| *at < half + before);
    let spared = first.map_or(0..0, |at| at.saturating_sub(before)..half.min(at + after));
    log.drain(spared.end..half);
    log.drain(..spared.start);
}

/// Adds a chunk to the log. Returns how many warning lines the chunk completes.
pub fn append(log: &mut Vec<u8>, chunk: &[u8]) -> u64 {
    let newline = log.iter().rposition(|byte| *byte == b'\n');
    log.extend(chunk);
    warnings(&log[newline.map_or(0, |at| at + 1)..]).count() as u64
}

/// Whether a line, other than a kernel crash report, may tell why the VM failed.
fn is_error_line(line: &str) -> bool {
    if line.starts_with("time=") {
        // From the agent or a file server, which log an error only when they cannot go on.
        line.contains(" level=error ")
    } else if line.starts_with('[') && line[1..].trim_start().starts_with(char::is_numeric) {
        // From the kernel.
        KERNEL_TROUBLE.iter().any(|sign| line.contains(sign))
    } else {
        // From the VMM, or a panic in the agent.
        !line.is_empty() && !line.contains("warning: ") && !line.contains("> WARN:")
    }
}

/// Picks the lines that bear on a failure, and joins them. For a kernel crash, these include the
/// first oops, its instruction pointer, and the panic.
pub fn quote(console: &str) -> String {
    let lines: Vec<_> = console.lines().map(str::trim).collect();
    let mut rest = lines.iter();
    let oops = rest.find(|line| line.contains("Oops: "));
    let place = rest.find(|line| line.contains("RIP: "));
    let panic = lines.iter().rfind(|line| line.contains("Kernel panic"));
    let crash = Vec::from_iter([oops, place, panic].into_iter().flatten());
    let errors = lines
        .iter()
        .filter(|l| is_error_line(l) && !crash.contains(l));
    let mut quoted = Vec::from_iter(errors.rev().take(QUOTED_LINES));
    quoted.reverse();
    let quoted = crash.into_iter().chain(quoted);
    let quoted = quoted.map(|line| line.chars().take(QUOTED_CHARS).collect::<String>());
    printable(&quoted.collect::<Vec<_>>().join(" | "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_start_of_a_kernels_line_makes_a_warning() {
        let log = "[ 1.0] WARNING: CPU: 0\r\n[ 1.1] RETBleed: WARNING: no\nWARNING: from the VMM\n\
                   [ 2.0] Oops: 0000\n[ 3.0] BUG: not finished";
        let found: Vec<_> = warnings(log.as_bytes()).collect();
        assert_eq!(found, [0, log.find("[ 2.0]").unwrap()]);
    }

    #[test]
    fn no_flood_pushes_the_first_warning_out() {
        let report = format!(
            "cut here\n[ 1.0] WARNING: why\n{}end\n",
            "frame\n".repeat(900)
        );
        for lines_before in [0, 100, 21_500, 21_845, 21_900, 30_000] {
            let mut log = Vec::from("noise\n".repeat(lines_before) + &report);
            for _ in 0..100 {
                log.extend(b"flood\n".repeat(2000));
                if log.len() > MAX_BYTES {
                    shorten(&mut log);
                }
                assert!(log.len() <= MAX_BYTES);
            }
            assert!(String::from_utf8(log).unwrap().contains(&report));
        }
    }

    const CHATTER: &str = "[    0.1] tsc: Unable to calibrate against PIT\r\n\
                           [    2.3] overlayfs: upper fs does not support tmpfile.\r\n\
                           [    2.4] Memory cgroup out of memory: Killed process 7 (a)\r\n\
                           vmm: warning: this feature is missing\n\n\
                           vmm:   0.1s: <vcpu0> WARN:cpu.rs:1 -- so is this one\n\
                           time=2026-01-01T00:00:00Z level=warn msg=\"a container failed\"\n";

    #[test]
    fn chatter_is_not_quoted_and_complaints_are() {
        assert_eq!(quote(CHATTER), "");
        for complaint in [
            "vmm: could not load the kernel",
            "time=2026-01-01T00:00:00Z level=error msg=\"mount failed\"",
            "[    9.0] rcu: INFO: rcu_sched self-detected stall on CPU",
        ] {
            assert_eq!(
                quote(&format!("{CHATTER}{complaint}\n{CHATTER}")),
                complaint
            );
        }
    }

    #[test]
    fn a_crash_is_quoted_by_its_first_oops_its_place_and_its_panic() {
        let stack = "[ 1.0]  frame+0x10/0x20\n".repeat(50);
        let log = format!(
            "[ 1.0] RIP: harmless\n[ 1.0] Oops: first\n[ 1.0] CPU: 0\n[ 1.0] RIP: here\n{stack}\
             [ 1.0] Oops: second\n[ 1.0] RIP: there\n[ 1.0] Kernel panic: why\n{stack}"
        );
        assert_eq!(
            quote(&log),
            "[ 1.0] Oops: first | [ 1.0] RIP: here | [ 1.0] Kernel panic: why"
        );
    }
}
