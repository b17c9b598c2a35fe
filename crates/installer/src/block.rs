//! Squeezy's part of containerd's config: one marked block at the end. No other byte changes.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use toml::{Table, Value};

const BEGIN: &str = "\n# BEGIN squeezy: its installer rewrites and removes these lines.\n";
const END: &str = "# END squeezy\n";
/// The block starts with this if the installer has created the file.
const NEW_FILE: &str = "version = 2\n";

fn parse(text: &str) -> Result<Table> {
    text.parse().context("read containerd's config")
}

/// The keys that lead to the table of runtimes.
fn runtimes_path(config: &Table) -> Result<[&'static str; 4]> {
    let plugin = match config.get("version").map_or(Some(1), Value::as_integer) {
        Some(1) => "cri",
        Some(2) => "io.containerd.grpc.v1.cri",
        Some(3 | 4) => "io.containerd.cri.v1.runtime",
        _ => bail!(
            "containerd's config has version {}, and not 1 to 4",
            config["version"]
        ),
    };
    Ok(["plugins", plugin, "containerd", "runtimes"])
}

/// Returns the config with Squeezy's block at its end. `text` is `None` if there is no file.
pub fn add(text: Option<&str>, shim: &Path) -> Result<String> {
    let theirs = text.map(remove).transpose()?.flatten();
    let config = parse(theirs.as_deref().unwrap_or(NEW_FILE))?;
    let path = runtimes_path(&config)?;
    let runtimes = (path.iter()).try_fold(&config, |table, key| table.get(*key)?.as_table());
    ensure!(
        !runtimes.is_some_and(|runtimes| runtimes.contains_key("squeezy")),
        "containerd's config has a runtime named squeezy already: remove it first"
    );

    let table = format!("plugins.{:?}.containerd.runtimes", path[1]);
    let mut block = String::from(if theirs.is_none() { NEW_FILE } else { "" });
    if runtimes.is_none_or(Table::is_empty) {
        // containerd 1.x drops its default runc runtime once the file names another runtime.
        block += &format!("[{table}.runc]\nruntime_type = \"io.containerd.runc.v2\"\n");
    }
    let shim = Value::from(shim.to_str().context("the prefix is not in UTF-8")?);
    // Not `runtime_path`, which some releases of containerd 1.6 and 1.7 ignore.
    block += &format!(
        "[{table}.squeezy]\nruntime_type = {shim}\n\
         pod_annotations = [\"io.containerd.squeezy.*\"]\n"
    );
    let whole = [&theirs.unwrap_or_default(), BEGIN, &block, END].concat();
    parse(&whole).context("add a table after an inline one: add the runtime by hand")?;
    // If the same block is already there, keep the file as it is, with whatever follows the block.
    let is_there = |text: &&str| text.contains(&[BEGIN, &block, END].concat());
    Ok(text.filter(is_there).map_or(whole, Into::into))
}

/// Returns the config without the block, or `None` if nothing is left of a file that [`add`] made.
pub fn remove(text: &str) -> Result<Option<String>> {
    let Some((before, rest)) = text.split_once(BEGIN) else {
        return Ok(Some(text.into()));
    };
    let parts = rest.split_once(END);
    let (block, after) =
        parts.with_context(|| format!("containerd's config has lost its line {END:?}"))?;
    let mut lines = after.lines().map(str::trim);
    if let Some(first) = lines.find(|l| !l.is_empty() && !l.starts_with('#'))
        && !first.starts_with('[')
    {
        bail!("in containerd's config, {first:?} is in Squeezy's table: move it");
    }
    let was_new = block.starts_with(NEW_FILE);
    let ends_line = before.is_empty() || before.ends_with('\n');
    let between = match (ends_line, after.is_empty()) {
        _ if was_new && before.is_empty() && after.is_empty() => return Ok(None),
        _ if was_new => &format!("\n{NEW_FILE}"),
        (false, false) => "\n",
        _ => "",
    };
    Ok(Some([before, between, after].concat()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn added(text: Option<&str>) -> Result<String> {
        add(text, Path::new("/opt/a \"b\"/shim"))
    }

    #[test]
    fn adding_twice_is_adding_once_and_removing_restores_every_byte() {
        for (text, plugin) in [
            (None, "io.containerd.grpc.v1.cri"),
            (Some(""), "cri"),
            (
                Some("# mine\r\nversion = 2  # no newline"),
                "io.containerd.grpc.v1.cri",
            ),
            (
                Some("version = 3\n[debug]\nlevel = 'warn'\n"),
                "io.containerd.cri.v1.runtime",
            ),
        ] {
            let once = added(text).unwrap();
            assert!(once.starts_with(text.unwrap_or_default()));
            let runtimes = &parse(&once).unwrap()["plugins"][plugin]["containerd"]["runtimes"];
            assert_eq!(
                runtimes["squeezy"]["runtime_type"].as_str(),
                Some("/opt/a \"b\"/shim")
            );
            assert!(runtimes.get("runc").is_some());
            assert_eq!(added(Some(&once)).unwrap(), once);
            assert_eq!(remove(&once).unwrap().as_deref(), text);
        }
    }

    #[test]
    fn the_users_runtimes_and_later_tables_stay() {
        let theirs = "[plugins.cri.containerd.runtimes.runc]\nruntime_type = 'mine'";
        let edited = added(Some(theirs)).unwrap() + "[debug]\n";
        assert_eq!(added(Some(&edited)).unwrap(), edited);
        assert_eq!(
            remove(&edited).unwrap(),
            Some(format!("{theirs}\n[debug]\n"))
        );
        let edited = added(None).unwrap() + "[debug]\n";
        assert_eq!(
            remove(&edited).unwrap().unwrap(),
            "\nversion = 2\n[debug]\n"
        );
    }

    #[test]
    fn what_cannot_be_edited_safely_is_refused() {
        let ours = added(Some("")).unwrap();
        for (text, cause) in [
            ("version = 9", "has version 9"),
            ("[plugins", "read containerd's config"),
            ("plugins = { cri = {} }", "by hand"),
            ("[plugins.cri.containerd.runtimes.squeezy]", "already"),
            (&ours.replace(END, ""), "has lost its line"),
            (&format!("{ours}snapshotter = 'x'"), "move it"),
        ] {
            let error = added(Some(text)).unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
