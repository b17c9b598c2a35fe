//! Roots as containerd's erofs snapshotter gives them. From containerd 2.2, each container gets
//! mounts of its own of the same images.

use std::fs;
use std::path::Path;

use anyhow::Result;
use containerd_client::types::Mount;

use crate::on_host;

/// Mounts an image of each of the overlay's layers in `mounts`, and uses those instead. An image
/// that `images` lacks is made, with fixed times.
pub fn convert(overlay: &mut Mount, images: &Path, mounts: &Path) -> Result<()> {
    fs::create_dir_all(images)?;
    for option in &mut overlay.options {
        if let Some(upper) = option.strip_prefix("upperdir=") {
            fs::write(format!("{upper}/../.erofslayer"), "")?;
        }
        let Some(layers) = option.strip_prefix("lowerdir=") else {
            continue;
        };
        let mounted = layers.split(':').enumerate().map(|(n, layer)| {
            let [image, dir] = [images, mounts].map(|parent| parent.join(n.to_string()));
            on_host(&format!(
                "[ -e {image:?} ] || mkfs.erofs --quiet -T0 {image:?} {layer}
                 loop=$(losetup --find --show --read-only {image:?})
                 mount --mkdir -t erofs -o ro $loop {dir:?}; losetup --detach $loop; echo {dir:?}"
            ))
        });
        let mounted = mounted.collect::<Result<Vec<_>>>()?;
        *option = format!("lowerdir={}", mounted.join(":"));
    }
    Ok(())
}
