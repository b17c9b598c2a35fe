//! Parses the config file, with errors that give the line, the key and the likely fix.

use std::io::{self, Read};
use std::path::Path;

use super::{Config, limits};

const MAX_BYTES: u64 = 1 << 20;
const MAX_CAUSE_CHARS: usize = 400;

pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let file = std::fs::File::open(path)?;
    if file.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_BYTES {
        return Err(io::Error::other("the file is larger than 1 MiB"));
    }
    Ok(bytes)
}

/// An error has the form `:LINE: CAUSE` or `: CAUSE`, to be appended to the file's name.
pub fn parse(bytes: &[u8]) -> Result<Config, String> {
    let at = |offset: usize, cause: &str| {
        let before = bytes.iter().take(offset);
        let line = 1 + before.filter(|byte| **byte == b'\n').count();
        let cause = cause.chars().take(MAX_CAUSE_CHARS);
        let cause = String::from_iter(cause.map(|c| if c.is_control() { ' ' } else { c }));
        format!(":{line}: {cause}")
    };
    let not_utf8 = |offset| at(offset, "the file is not in UTF-8: save it as that");
    let text = str::from_utf8(bytes).map_err(|error| not_utf8(error.valid_up_to()))?;
    if let Some(offset) = text.find('\0') {
        return Err(not_utf8(offset));
    }
    limits::check_text(text).map_err(|(offset, cause)| at(offset, &cause))?;
    let start = |error: &toml::de::Error| error.span().map_or(0, |span| span.start);
    let document = toml::Deserializer::parse(text);
    let document = document.map_err(|error| at(start(&error), error.message()))?;
    let config = serde_path_to_error::deserialize(document).map_err(|error| {
        let (key, error) = (error.path().to_string(), error.into_inner());
        at(start(&error), &explain(&key, error.message()))
    })?;
    limits::check_sysctls(&config).map(|()| config)
}

/// Every key outside `[pools]`, with its table.
fn all_keys() -> Vec<String> {
    // serde lists a table's valid keys in its error for an unknown key, so provoke that error.
    let keys_of = |table: &'static str| {
        let refusal = toml::from_str::<Config>(&format!("{table}._ = 0")).err();
        let message = refusal.map(|error| error.message().to_owned());
        let keys = expected(&message.unwrap_or_default());
        keys.into_iter().map(move |key| format!("{table}.{key}"))
    };
    ["vm", "security", "snapshots"]
        .into_iter()
        .flat_map(keys_of)
        .collect()
}

/// The names that serde lists after "expected".
fn expected(message: &str) -> Vec<String> {
    let list = message.rsplit_once("expected").unwrap_or_default().1;
    list.split('`').skip(1).step_by(2).map(Into::into).collect()
}

fn leaf(key: &str) -> &str {
    key.rsplit('.').next().unwrap_or_default()
}

fn explain(key: &str, message: &str) -> String {
    if !message.starts_with("unknown field") {
        let plain = [
            ("usize", "a whole number"),
            ("u32", "a whole number"),
            ("a nonzero usize", "a whole number above 0"),
            ("a nonzero u32", "a whole number above 0"),
        ];
        let is_expected = |rust: &str| message.ends_with(&format!("expected {rust}"));
        return match plain.iter().find(|(rust, _)| is_expected(rust)) {
            Some((rust, plain)) => format!("{key}: {}{plain}", message.trim_end_matches(rust)),
            None => format!("{key}: {message}"),
        };
    }
    if key.starts_with("pools.k8s.io") && !key.contains('/') {
        return format!(
            "unknown key {key}: a pool's name needs quotes, as in [pools.\"k8s.io/*\".vm]"
        );
    }
    let table = &key[..key.len() - leaf(key).len()];
    let siblings = expected(message);
    let siblings = siblings.iter().map(|name| format!("{table}{name}"));
    let typed = leaf(key).to_lowercase();
    let distance = |valid: &str| 1.0 - strsim::normalized_damerau_levenshtein(&typed, leaf(valid));
    // On a tie, the first wins.
    let nearest = siblings.chain(all_keys());
    let nearest = nearest.min_by(|a, b| distance(a).total_cmp(&distance(b)));
    let nearest = nearest.unwrap_or_default();
    format!("unknown key {key}: the nearest valid one is {nearest}")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use squeezy_util::Size;

    use super::*;

    #[test]
    fn a_byte_order_mark_and_crlf_change_nothing() {
        let plain = parse(b"[vm]\nmax_memory = \"8 GiB\"\n").unwrap();
        assert_eq!(plain.vm.max_memory, Some(Size::mib(8192)));
        let windows = parse("\u{feff}[vm]\r\nmax_memory = \"8 GiB\"\r\n".as_bytes());
        assert_eq!(windows, Ok(plain));
    }

    #[test]
    fn errors_give_the_line_the_cause_and_the_key() {
        let nearest = |line, typed, valid| {
            format!(":{line}: unknown key {typed}: the nearest valid one is {valid}")
        };
        for (text, expected) in [
            (
                &b"[vm]\n\nmax_memroy = 1"[..],
                &*nearest(3, "vm.max_memroy", "vm.max_memory"),
            ),
            (
                b"max_memory = 1",
                &nearest(1, "max_memory", "vm.max_memory"),
            ),
            (b"\n[VM]", &nearest(2, "VM", "vm")),
            (
                b"vm.privileged_pools = []",
                &nearest(1, "vm.privileged_pools", "security.privileged_pools"),
            ),
            (
                b"pools.a.vm.cpu = 1",
                &nearest(1, "pools.a.vm.cpu", "pools.a.vm.cpus"),
            ),
            (
                b"[pools.k8s.io.vm]",
                ":1: unknown key pools.k8s.io: a pool's name needs quotes",
            ),
            (
                b"[vm]\nmax_memory = \"512m\"",
                ":2: vm.max_memory: \"512m\" is ambiguous",
            ),
            (b"[vm]\nmax_memory = -1", ":2: vm.max_memory: invalid value"),
            (
                b"vm.cpus = '2'",
                ":1: vm.cpus: invalid type: string \"2\", expected a whole number",
            ),
            (
                b"[vm]\nmax_memory = 8Gi",
                ":2: string values must be quoted",
            ),
            (
                b"security.vms_per_namespace = 0",
                ":1: security.vms_per_namespace: invalid value: integer `0`, expected a whole number above 0",
            ),
            (b"\xff\xfe[\0v\0m\0]\0", ":1: the file is not in UTF-8"),
            (b"[\0v\0m\0]\0", ":1: the file is not in UTF-8"),
        ] {
            let error = parse(text).unwrap_err();
            assert!(error.starts_with(expected), "{error}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_refusal_is_one_short_line(
            text in r#"(?s)(\[?(vm|pools|security)?\.?('.{0,6}'|[a-z_]{0,9})\]?( = .{0,6})?\n){1,3}"#,
        ) {
            if let Err(error) = parse(text.as_bytes()) {
                prop_assert!(error.starts_with(':') && !error.contains(char::is_control));
            }
        }
    }
}
