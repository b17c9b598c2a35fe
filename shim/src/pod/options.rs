//! The runtime's options in containerd's config, or from `ctr --runtime-config-path`.

use std::path::PathBuf;

use protobuf::Message;
use protobuf::well_known_types::any::Any;
use squeezy_error::{Context, Result};

/// The names of the options' type. containerd before 1.5, and some clients since, use the second.
const TYPES: [&str; 2] = ["runtimeoptions.v1.Options", "cri.runtimeoptions.v1.Options"];

#[allow(warnings, clippy::all, clippy::pedantic, clippy::restriction)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/protos/mod.rs"));
}

/// The config file that the options name, if any. Clients send runc's options by default.
pub fn config_path(options: Option<&Any>) -> Result<Option<PathBuf>> {
    let is_ours = |any: &&Any| TYPES.contains(&any.type_url.rsplit('/').next().unwrap_or_default());
    let Some(options) = options.filter(is_ours) else {
        return Ok(None);
    };
    let options = generated::runtime_options::Options::parse_from_bytes(&options.value);
    let path = options.context("read the runtime's options")?.config_path;
    Ok((!path.is_empty()).then(|| path.into()))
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
