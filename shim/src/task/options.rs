//! The runtime's options in containerd's config, or from `ctr --runtime-config-path`.

use std::path::PathBuf;

use protobuf::well_known_types::{any::Any, empty::Empty};
use protobuf::{Message, UnknownValueRef};

use crate::error::{Context, Result};

/// containerd before 1.5, and some clients since, use the second name.
const TYPES: [&str; 2] = ["runtimeoptions.v1.Options", "cri.runtimeoptions.v1.Options"];
const CONFIG_PATH_FIELD: u32 = 2;

/// Clients send runc's options by default, and those have no config path.
pub fn config_path(options: Option<&Any>) -> Result<Option<PathBuf>> {
    let is_ours = |any: &&Any| TYPES.contains(&any.type_url.rsplit('/').next().unwrap_or_default());
    let Some(options) = options.filter(is_ours) else {
        return Ok(None);
    };
    let fields = Empty::parse_from_bytes(&options.value).context("read the runtime's options")?;
    match fields.unknown_fields().get(CONFIG_PATH_FIELD) {
        Some(UnknownValueRef::LengthDelimited(path)) if !path.is_empty() => Ok(Some(
            str::from_utf8(path).context("read ConfigPath")?.into(),
        )),
        _ => Ok(None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_path_from_the_right_type_only() {
        let path = |type_url: &str| {
            let any = Any {
                type_url: type_url.into(),
                value: b"\x12\x02/a".into(),
                ..Default::default()
            };
            config_path(Some(&any)).unwrap()
        };
        assert_eq!(path("runtimeoptions.v1.Options"), Some("/a".into()));
        assert_eq!(path("containerd.runc.v1.Options"), None);
    }
}
