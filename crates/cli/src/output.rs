//! Standard output. Colour reaches only a terminal, and `NO_COLOR` turns it off.

use std::io::{ErrorKind, Write};

use anstyle::Style;
use anyhow::{Context, Result};
use serde::Serialize;
use tabwriter::TabWriter;

pub const BOLD: Style = Style::new().bold();

/// The output's reader has gone, as after `| head`. That is no failure.
#[derive(Debug, thiserror::Error)]
#[error("the reader has gone")]
pub struct ReaderGone;

pub fn print(text: &str) -> Result<()> {
    let mut out = anstream::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(ReaderGone.into()),
        written => written.context("write the output"),
    }
}

/// Prints a value as one line of JSON.
pub fn print_json(value: &impl Serialize) -> Result<()> {
    print(&(serde_json::to_string(value)? + "\n"))
}

/// Makes text from a pod's author or from the guest safe for a terminal.
pub fn plain(text: &str) -> String {
    text.replace(char::is_control, " ")
}

/// Formats rows as aligned columns. The first row is the heading.
pub fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let mut columns = TabWriter::new(Vec::new());
    // Writing to a vector cannot fail.
    for row in rows {
        let _ = writeln!(columns, "{}", row.map(|cell| plain(&cell)).join("\t"));
    }
    let text = columns.into_inner().unwrap_or_default();
    let text = String::from_utf8_lossy(&text);
    let mut lines = text.lines().map(str::trim_end);
    let heading = format!("{BOLD}{}{BOLD:#}\n", lines.next().unwrap_or_default());
    lines.fold(heading, |text, line| text + line + "\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_cannot_add_a_column_a_row_or_a_colour() {
        let rows = [["A", "B"], ["x\t\n\x1b[m", "y"]].map(|row| row.map(String::from));
        let text = anstream::adapter::strip_str(&table(rows)).to_string();
        assert_eq!(text, "A       B\nx   [m  y\n");
    }
}
