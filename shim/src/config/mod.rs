//! The config file, as it is written. [`VmPlan`] is what it comes to on this host.

mod plan;

use std::num::NonZeroU32;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use squeezy_protocol::Size;
use squeezy_protocol::supervisor::Pool;

pub use plan::VmPlan;

use crate::error::{Error, Result};

const DEFAULT_PATH: &str = "/etc/squeezy/config.toml";

#[derive(Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    vm: Vm,
    security: Security,
}

#[derive(Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
struct Vm {
    max_memory: Option<Size>,
    shared_memory: Option<Size>,
    cpus: Option<usize>,
    idle_seconds: Option<u32>,
    timeout_seconds: Option<NonZeroU32>,
    cgroup_driver: Option<squeezy_cgroup::Driver>,
    accelerator: Option<Accelerator>,
    qemu: Option<PathBuf>,
    kernel: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Accelerator {
    Auto,
    Kvm,
    Emulation,
}

#[derive(Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Security {
    privileged_pools: Vec<String>,
}

impl Config {
    /// A file that was asked for must exist. The default one need not.
    pub fn load(path: Option<&Path>) -> Result<Self> {
        let file = path.unwrap_or(Path::new(DEFAULT_PATH));
        match std::fs::read(file) {
            Err(error) if path.is_none() && error.kind() == std::io::ErrorKind::NotFound => {
                Ok(Self::default())
            }
            Err(error) => Err(format!(": {error}")),
            Ok(bytes) => Self::parse(&bytes),
        }
        .map_err(|cause| Error::Invalid(format!("{}{cause}", file.display())))
    }

    /// The error follows the file's name.
    fn parse(bytes: &[u8]) -> std::result::Result<Self, String> {
        let at = |offset: usize, cause: &str| {
            let line = bytes[..offset].split(|byte| *byte == b'\n').count();
            format!(":{line}: {cause}")
        };
        let not_utf8 = |offset| at(offset, "the file is not in UTF-8");
        let text = str::from_utf8(bytes).map_err(|error| not_utf8(error.valid_up_to()))?;
        if let Some(offset) = text.find('\0') {
            return Err(not_utf8(offset));
        }
        toml::from_str(text).map_err(|error: toml::de::Error| {
            at(error.span().map_or(0, |span| span.start), error.message())
        })
    }

    pub fn allows_privileged(&self, pool: &Pool) -> bool {
        let all_inside = format!("{}/*", pool.namespace);
        let mut allowed = self.security.privileged_pools.iter();
        allowed.any(|name| *name == pool.tenant() || *name == all_inside)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_byte_order_mark_and_crlf_change_nothing() {
        let plain = Config::parse(b"[vm]\nmax_memory = \"8 GiB\"\n").unwrap();
        assert_eq!(plain.vm.max_memory, Some(Size::mib(8192)));
        let windows = Config::parse("\u{feff}[vm]\r\nmax_memory = \"8 GiB\"\r\n".as_bytes());
        assert_eq!(windows, Ok(plain));
    }

    #[test]
    fn errors_give_the_line_and_the_cause() {
        for (text, expected) in [
            (
                &b"[vm]\n\nmax_memroy = 1"[..],
                ":3: unknown field `max_memroy`",
            ),
            (b"[vm]\nmax_memory = \"512m\"", ":2: \"512m\" is ambiguous"),
            (b"[vm]\nmax_memory = -1", ":2: invalid value"),
            (b"\xff\xfe[\0v\0m\0]\0", ":1: the file is not in UTF-8"),
            (b"[\0v\0m\0]\0", ":1: the file is not in UTF-8"),
        ] {
            let error = Config::parse(text).unwrap_err();
            assert!(error.starts_with(expected), "{error}");
        }
    }

    #[test]
    fn a_file_that_was_asked_for_must_exist() {
        let error = Config::load(Some(Path::new("/no/such.toml"))).unwrap_err();
        assert!(error.to_string().starts_with("/no/such.toml: "), "{error}");
    }

    #[test]
    fn the_pool_annotation_has_no_say_in_privileges() {
        let config = Config::parse(b"security.privileged_pools = ['k8s.io/ops']").unwrap();
        let pool = |inner: Option<&str>, split: &str| Pool {
            namespace: "k8s.io".into(),
            kubernetes_namespace: inner.map(Into::into),
            split: Some(split.into()),
        };
        assert!(config.allows_privileged(&pool(Some("ops"), "any")));
        assert!(!config.allows_privileged(&pool(None, "ops")));
        assert!(!config.allows_privileged(&pool(Some("web"), "ops")));

        let all =
            |name| Config::parse(format!("security.privileged_pools = ['{name}/*']").as_bytes());
        assert!(
            all("k8s.io")
                .unwrap()
                .allows_privileged(&pool(Some("web"), "any"))
        );
        assert!(
            !all("k8s")
                .unwrap()
                .allows_privileged(&pool(Some("web"), "any"))
        );
    }
}
