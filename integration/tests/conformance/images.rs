//! Stand-ins for the public images that critest runs, under the same names.

use anyhow::Result;
use serde_json::json;
use squeezy_integration::Node;
use squeezy_integration::image::Image;

const E2E: &str = "registry.k8s.io/e2e-test-images";
const STAGING: &str = "gcr.io/k8s-staging-cri-tools";

/// The cases look for its name, its pid file and the words on its command line.
const WEB_SERVER: &str = r#"#!/bin/sh
mkdir -p /var/run /www
echo $$ >/var/run/nginx.pid
echo welcome >/www/index.html
trap exit TERM
httpd -f -h /www -p "$2" &
echo "httpd is running"
wait
"#;

pub fn import(node: &Node) -> Result<()> {
    let tools = |name: String| {
        Image::named(name)
            .file("bin/pgrep", 0o755, "#!/bin/sh\nexec pidof \"$@\"\n")
            .file("bin/ipcs", 0o755, "#!/bin/sh\nexec cat /proc/sysvipc/shm\n")
            .file("bin/nginx", 0o755, WEB_SERVER)
    };
    let server =
        |name, port: &str| tools(name).set("Cmd", json!(["nginx", "master process", port]));
    let workload = std::fs::read(squeezy_integration::built("guest/squeezy-workload")?)?;
    let images = [
        tools(format!("{E2E}/busybox:1.29-2"))
            .file(
                "etc/passwd",
                0o644,
                "root:x:0:0::/:/bin/sh\nnobody:x:65534:65534::/:/bin/sh\n",
            )
            .set("Cmd", json!(["sh"])),
        server(format!("{E2E}/nginx:1.14-2"), "80"),
        server(format!("{E2E}/httpd:2.4.39-4"), "80"),
        server(format!("{STAGING}/hostnet-nginx-amd64:latest"), "12003"),
        tools(format!("{E2E}/nonewprivs:1.3"))
            .file("bin/setuid", 0o4755, workload)
            .set("Cmd", json!(["sh", "-c", "setuid euid | cut -c 4-"])),
        tools(format!("{STAGING}/test-image-predefined-group:latest"))
            .file("etc/passwd", 0o644, "default-user:x:1000:1000::/:/bin/sh\n")
            .file(
                "etc/group",
                0o644,
                "default-user:x:1000:\ngroup-defined-in-image:x:50000:default-user\n",
            )
            .set("User", json!("1000")),
    ];
    images
        .iter()
        .try_for_each(|image| node.import(image, "k8s.io"))
}
