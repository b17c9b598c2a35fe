//! The differences that the page of limits admits.

use anyhow::{Context, Result, ensure};
use squeezy_integration::source;
use wildmatch::WildMatch;

const SECTION: &str = "\n## What the guest lacks\n";

/// The names in the first column of that section's tables. A `*` stands for anything.
fn patterns() -> Result<Vec<WildMatch>> {
    let page = std::fs::read_to_string(source("docs/reference/compatibility.md")?)?;
    let (_, rest) = page.split_once(SECTION).context("the section has gone")?;
    let lines = rest.lines().take_while(|line| !line.starts_with("## "));
    let cells = lines.filter_map(|line| line.strip_prefix('|')?.split('|').next());
    let names = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    Ok(names.map(WildMatch::new).collect())
}

pub fn unlisted(differences: &[impl AsRef<str>]) -> Result<Vec<&str>> {
    let patterns = patterns()?;
    let is_listed = |name: &&str| {
        // A call that is missing is missing for 32-bit programs too.
        let bare = name.strip_prefix("i386:").unwrap_or(name);
        (patterns.iter()).any(|pattern| pattern.matches(name) || pattern.matches(bare))
    };
    let names = differences.iter().map(AsRef::as_ref);
    Ok(names.filter(|name| !is_listed(name)).collect())
}

/// Fails unless the page lists each of these.
pub fn require(differences: &[impl AsRef<str>]) -> Result<()> {
    let unlisted = unlisted(differences)?.join("\n");
    ensure!(
        unlisted.is_empty(),
        "docs/reference/compatibility.md does not list:\n{unlisted}"
    );
    println!(
        "docs/reference/compatibility.md lists all {} differences",
        differences.len()
    );
    Ok(())
}
