//! `squeezy top`. A terminal gets one screen that is redrawn, and a pipe one reading after another.

use std::collections::VecDeque;
use std::io::{self, IsTerminal};

use anyhow::Result;
use crossterm::event::{Event, EventStream, KeyCode, KeyModifiers};
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{cursor, execute};
use futures::StreamExt;
use squeezy_util::Size;
use tokio::signal::unix::{SignalKind, signal};

use crate::arguments::Top;
use crate::listing;
use crate::output::{BOLD, print, print_json};
use crate::report::Report;

const GRAPH_ROWS: u64 = 5;
const GRAPH_COLUMNS: usize = 68;
const UNPLUGS: usize = 5;
const EIGHTHS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

/// Draws a column for each reading, on a scale from zero to the highest.
fn graph(history: &VecDeque<Size>) -> String {
    let peak = history.iter().max().copied().unwrap_or_default();
    let line = |row: u64| {
        let bars = history.iter().map(|size| {
            let height = (size.bytes() * GRAPH_ROWS * 8).div_ceil(peak.bytes().max(1));
            EIGHTHS[height.saturating_sub(row * 8).min(8) as usize]
        });
        let label = match row {
            0 => "0".into(),
            _ if row == GRAPH_ROWS - 1 => peak.to_string(),
            _ => String::new(),
        };
        format!("{label:>10} │{}\n", bars.collect::<String>().trim_end())
    };
    (0..GRAPH_ROWS).rev().map(line).collect()
}

fn frame(report: &Report, history: &VecDeque<Size>) -> String {
    format!(
        "{BOLD}Host memory: {}{BOLD:#}. Saved: {}. Returned so far: {}.\n{}{}\n{}\n{}",
        report.saving.spent_bytes,
        report.saving.saved(),
        report.counters.returned,
        graph(history),
        listing::savings(report),
        listing::unplugs(report, UNPLUGS),
        listing::vms(report),
    )
}

/// A guard that keeps the terminal in raw mode, on its alternate screen.
struct Screen;

impl Screen {
    fn enter() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let screen = Self;
        execute!(
            io::stdout(),
            terminal::EnterAlternateScreen,
            terminal::DisableLineWrap,
            cursor::Hide
        )?;
        Ok(screen)
    }

    fn draw(frame: &str) -> Result<()> {
        let rows = terminal::size()?.1;
        for (row, line) in (0..rows).zip(frame.lines()) {
            let clear = Clear(ClearType::CurrentLine);
            execute!(io::stdout(), cursor::MoveTo(0, row), clear)?;
            print(line)?;
        }
        Ok(execute!(io::stdout(), Clear(ClearType::FromCursorDown))?)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(
            io::stdout(),
            cursor::Show,
            terminal::EnableLineWrap,
            terminal::LeaveAlternateScreen
        );
        let _ = terminal::disable_raw_mode();
    }
}

async fn quit_key() {
    let mut events = EventStream::new();
    while let Some(Ok(event)) = events.next().await {
        if let Event::Key(key) = event
            && (matches!(key.code, KeyCode::Char('q') | KeyCode::Esc)
                || (key.code, key.modifiers) == (KeyCode::Char('c'), KeyModifiers::CONTROL))
        {
            return;
        }
    }
}

async fn watch(arguments: &Top, show: impl Fn(&str) -> Result<()>) -> Result<()> {
    let mut ticks = tokio::time::interval(arguments.interval);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let mut history = VecDeque::new();
    for _ in 0..arguments.count.map_or(u64::MAX, u64::from) {
        ticks.tick().await;
        let report = Report::take().await?;
        if history.len() == GRAPH_COLUMNS {
            history.pop_front();
        }
        history.push_back(report.saving.spent_bytes);
        match arguments.format.json {
            true => print_json(&report)?,
            false => show(&frame(&report, &history))?,
        }
    }
    Ok(())
}

pub async fn run(arguments: &Top) -> Result<()> {
    let is_dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
    if arguments.format.json || arguments.count.is_some() || is_dumb || !io::stdout().is_terminal()
    {
        return watch(arguments, |frame| print(&format!("{frame}\n"))).await;
    }
    let mut terminated = signal(SignalKind::terminate())?;
    let _screen = Screen::enter()?;
    tokio::select! {
        watched = watch(arguments, Screen::draw) => watched,
        () = quit_key() => Ok(()),
        _ = terminated.recv() => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_graph_runs_from_zero_to_the_peak() {
        let drawn = graph(&[0, 1, 20, 40].map(Size::mib).into());
        let lines: Vec<_> = drawn.lines().map(str::trim_start).collect();
        assert_eq!(
            lines,
            ["40 MiB │   █", "│   █", "│  ▄█", "│  ██", "0 │ ▁██"]
        );
    }
}
