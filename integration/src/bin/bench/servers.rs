//! HTTP servers with a heap of 200 MiB, in three languages.

use anyhow::{Result, ensure};
use squeezy_integration::host::PodNetwork;
use squeezy_integration::image::{DEBIAN, Image};
use squeezy_integration::{Node, SNAPSHOT, Size, http};

use crate::meter::{time, wait_for_listener};

/// These two do what `server.py` does.
const JAVASCRIPT: &str = "const records = Array.from({length: 200000}, (_, n) => Array(125).fill(n));
    const row = () => `<li>${records[Math.floor(Math.random() * records.length)][60]}</li>`;
    require('http').createServer((request, response) =>
        response.end(Array.from({length: request.url == '/' ? 100 : 0}, row).join(''))).listen(80);";
const JAVA: &str = r#"class Server { public static void main(String[] arguments) throws Exception {
    var records = new byte[200000][1000];
    for (var record : records) record[500] = 1;
    var server = com.sun.net.httpserver.HttpServer.create(new java.net.InetSocketAddress(80), 0);
    server.createContext("/", call -> {
        var body = new StringBuilder();
        for (int n = call.getRequestURI().getPath().equals("/") ? 100 : 0; n > 0; n--)
            body.append("<li>").append(records[(int) (Math.random() * records.length)][500]).append("</li>");
        call.sendResponseHeaders(200, 0);
        try (var out = call.getResponseBody()) { out.write(body.toString().getBytes()); }
    });
    server.start();
    if (arguments.length > 0) try (var own = new java.net.Socket("127.0.0.1", 80)) {
        own.getOutputStream().write("GET / HTTP/1.0\r\n\r\n".getBytes());
        own.getInputStream().readAllBytes();
    }
}}"#;

#[derive(Clone, Copy)]
pub struct Server {
    pub name: &'static str,
    command: &'static [&'static str],
}

/// How an instance is started.
#[derive(Clone, Copy, PartialEq)]
pub enum How {
    Runc,
    Cold,
    /// From a snapshot, if there is one.
    Snapshots,
}

impl How {
    pub fn cold(on_runc: bool) -> Self {
        if on_runc { Self::Runc } else { Self::Cold }
    }
}

pub const PYTHON: Server = Server {
    name: "Python",
    command: &["python3", "-S", "/server.py"],
};
/// Its records are in one object, as a model's weights are, so a read changes no reference count.
pub const PYTHON_BUFFER: Server = Server {
    name: "Python with one buffer",
    command: &["python3", "-S", "/server.py", "--buffer"],
};
pub const NODE: Server = Server {
    name: "Node",
    command: &["node", "-e", JAVASCRIPT],
};
pub const JVM: Server = Server {
    name: "JVM",
    command: &["java", "-Xmx384m", "-cp", "/classes", "Server"],
};

/// It sends itself one request, and so has loaded the classes for that before its snapshot.
pub const JVM_WARMED: Server = Server {
    name: "JVM that warms itself",
    command: &["java", "-Xmx384m", "-cp", "/classes", "Server", "--warm"],
};

/// Gives the node the servers' image, and compiles the JVM's class.
pub fn import(node: &Node) -> Result<()> {
    let image = Image::debian()?.file("server.py", 0o644, include_str!("server.py"));
    node.import(&image.file("Server.java", 0o644, JAVA), "default")?;
    let compiler = node.run("javac").image(DEBIAN).on_runc(true);
    let compiler = compiler.flags(&node.volume("classes", "rw")?);
    compiler
        .sh("javac -d /classes /Server.java")?
        .success()
        .map(drop)
}

/// A request that reads 100 records from across the heap.
pub fn request(network: &PodNetwork) -> Result<()> {
    ensure!(http::get(network.address(80), "/")?.starts_with("<li>"));
    Ok(())
}

impl Server {
    /// Starts the container `sNUMBER`. Also returns the milliseconds until its first answer.
    pub fn start(self, node: &Node, number: u8, how: How) -> Result<(PodNetwork, f64)> {
        let network = PodNetwork::new(number)?;
        let run = node.run(&format!("s{number}")).image(DEBIAN);
        let run = run.on_runc(how == How::Runc).limit(Size::mib(512));
        let run = run.annotation(SNAPSHOT, &(how == How::Snapshots).to_string());
        let run = (run.flags(&network.flags())).flags(&node.volume("classes", "ro")?);
        let took = time(|| {
            run.detach(self.command)?;
            wait_for_listener(network.address(80))?;
            request(&network)
        })?;
        Ok((network, took))
    }
}
