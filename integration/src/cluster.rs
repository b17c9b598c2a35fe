//! A one-node Kubernetes cluster around a [`Node`], from conda-forge's programs.

use std::fs::{self, File};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use crate::cri::{Cri, History};
use crate::{Containerd, Node, Output, TIMEOUT, built, on_host, within};

pub const NODE_NAME: &str = "node";
const NODE_IP: &str = "10.89.0.1";
const SERVICES: &str = "10.96.0.0/16";

/// The kubelet sets these for the whole machine unless they have these values.
const SYSCTLS: [(&str, u32); 6] = [
    ("vm/overcommit_memory", 1),
    ("vm/panic_on_oom", 0),
    ("kernel/panic", 10),
    ("kernel/panic_on_oops", 1),
    ("kernel/keys/root_maxkeys", 1_000_000),
    ("kernel/keys/root_maxbytes", 25_000_000),
];

/// Writes a kubelet's config for this node, with `settings` in it. Returns the flags that go with it.
pub fn configure_kubelet(node: &Node, settings: &Value) -> Result<String> {
    let (socket, file) = (node.path("containerd.sock"), node.path("kubelet.json"));
    let mut config = json!({
        "apiVersion": "kubelet.config.k8s.io/v1beta1",
        "kind": "KubeletConfiguration",
        "containerRuntimeEndpoint": format!("unix://{}", socket.display()),
        "authentication": {"anonymous": {"enabled": true}, "webhook": {"enabled": false}},
        "authorization": {"mode": "AlwaysAllow"},
        "failCgroupV1": false,
        "failSwapOn": false,
        "oomScoreAdj": 0,
        "resolvConf": "",
        // Nothing is there. With none, each pod gets a warning.
        "clusterDNS": ["10.96.0.10"],
        "volumePluginDir": node.path("plugins"),
        "evictionHard": {"memory.available": "100Mi"},
    });
    for (key, value) in settings.as_object().into_iter().flatten() {
        config[key] = value.clone();
    }
    fs::write(&file, config.to_string())?;
    // Its cAdvisor finds containerd by a flag of its own.
    let (file, socket) = (file.display(), socket.display());
    Ok(format!("--config={file} --containerd={socket}"))
}

pub struct Cluster {
    programs: Vec<(&'static str, Child)>,
    pub history: Arc<History>,
    cri: Cri,
}

impl Cluster {
    pub fn start() -> Result<Self> {
        Self::with_kubelet(json!({}))
    }

    /// `settings` go in the kubelet's config.
    pub fn with_kubelet(settings: Value) -> Result<Self> {
        Self::new(Containerd::built_from("containerd-2")?, settings)
    }

    pub fn on(containerd: Containerd) -> Result<Self> {
        Self::new(containerd, json!({}))
    }

    fn new(containerd: Containerd, settings: Value) -> Result<Self> {
        let mut cluster = Self::with_api_server(containerd)?;
        cluster.start_controllers()?;
        cluster.start_node(settings)?;
        Ok(cluster)
    }

    fn with_api_server(containerd: Containerd) -> Result<Self> {
        let cri = Cri::new(containerd)?;
        let mut cluster = Self {
            programs: Vec::new(),
            history: History::start(&cri),
            cri,
        };
        cluster.prepare_host()?;
        cluster.start_api_server()?;
        Ok(cluster)
    }

    /// Only the API server, for a slow machine. The caller starts a kubelet, and each pod names its node.
    pub fn with_no_node(containerd: Containerd) -> Result<Self> {
        let cluster = Self::with_api_server(containerd)?;
        // The controllers would make these, for the service account's volume.
        cluster.kubectl("create serviceaccount default")?;
        cluster.kubectl("create configmap kube-root-ca.crt --from-literal ca.crt=none")?;
        Ok(cluster)
    }

    /// The flags that make a kubelet this cluster's node.
    pub fn kubelet_flags(&self) -> String {
        let kubeconfig = self.node().path("kubeconfig").display().to_string();
        format!("--kubeconfig={kubeconfig} --hostname-override={NODE_NAME} --node-ip={NODE_IP}")
    }

    pub fn node(&self) -> &Node {
        &self.cri.node
    }

    fn prepare_host(&self) -> Result<()> {
        let dir = self.node().path("");
        on_host(&format!(
            "cd {dir:?}
             openssl genrsa -out accounts.key 2048
             echo admin,admin,admin,system:masters >tokens.csv
             ip address replace {NODE_IP}/32 dev lo
             ip route replace {SERVICES} dev lo src {NODE_IP}
             mount -t tmpfs tmpfs /var/log
             mount --mkdir -t tmpfs tmpfs /var/lib/kubelet"
        ))?;
        for (name, value) in SYSCTLS {
            let file = self.node().path(&name.replace('/', "."));
            fs::write(&file, value.to_string())?;
            on_host(&format!("mount --bind {file:?} /proc/sys/{name}"))?;
        }
        let server = json!({"server": "https://127.0.0.1:6443", "insecure-skip-tls-verify": true});
        let kubeconfig = json!({
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": "admin", "user": {"token": "admin"}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "admin"}}],
            "current-context": "test",
        });
        Ok(fs::write(
            self.node().path("kubeconfig"),
            kubeconfig.to_string(),
        )?)
    }

    /// Starts one of the cluster's programs in the node's directory, where its log goes too.
    fn spawn(&mut self, name: &'static str, args: &str) -> Result<()> {
        let log = File::create(self.node().path(&format!("{name}.log")))?;
        let mut command = Command::new(built(&format!("kubernetes/{name}"))?);
        command.args(args.split_whitespace());
        command.current_dir(self.node().path(""));
        command
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log);
        self.programs.push((name, command.spawn()?));
        Ok(())
    }

    fn wait_for(&mut self, args: &str) -> Result<()> {
        within(2 * TIMEOUT, || {
            for (name, child) in &mut self.programs {
                if let Some(status) = child.try_wait()? {
                    return Ok(Err(anyhow::anyhow!("{name} ended with {status}")));
                }
            }
            std::thread::sleep(std::time::Duration::from_secs(1));
            self.kubectl(args).map(|_| Ok(()))
        })?
    }

    fn start_api_server(&mut self) -> Result<()> {
        self.spawn("etcd", "--data-dir=etcd --logger=zap --log-level=warn")?;
        self.spawn(
            "kube-apiserver",
            &format!(
                "--etcd-servers=http://127.0.0.1:2379 --cert-dir=certificates
                 --advertise-address={NODE_IP} --service-cluster-ip-range={SERVICES}
                 --token-auth-file=tokens.csv --authorization-mode=RBAC --allow-privileged
                 --feature-gates=EnvFiles=true,SizeBasedListCostEstimate=false
                 --service-account-issuer=https://kubernetes.default.svc
                 --service-account-key-file=accounts.key
                 --service-account-signing-key-file=accounts.key
                 --kubelet-preferred-address-types=InternalIP"
            ),
        )?;
        self.wait_for("get --raw /readyz")
    }

    fn start_controllers(&mut self) -> Result<()> {
        let common = "--kubeconfig=kubeconfig --leader-elect=false --secure-port=0";
        self.spawn("kube-scheduler", common)?;
        let accounts = "--service-account-private-key-file=accounts.key \
                        --root-ca-file=certificates/apiserver.crt --flex-volume-plugin-dir=plugins";
        self.spawn("kube-controller-manager", &format!("{common} {accounts}"))
    }

    fn start_node(&mut self, settings: Value) -> Result<()> {
        let flags = configure_kubelet(self.node(), &settings)?;
        self.spawn("kubelet", &format!("{} {flags}", self.kubelet_flags()))?;
        let common = format!("--kubeconfig=kubeconfig --hostname-override={NODE_NAME}");
        // It would otherwise size connection tracking for the whole machine.
        let proxy = "--conntrack-max-per-core=0 --oom-score-adj=0 --cluster-cidr=10.88.0.0/16";
        self.spawn("kube-proxy", &format!("{common} {proxy}"))?;
        self.wait_for(&format!(
            "wait --for=condition=Ready --timeout=5s node/{NODE_NAME}"
        ))?;
        self.wait_for("get serviceaccount default")
    }

    /// A shell's lines that make `kubectl` this cluster's.
    pub fn environment(&self) -> Result<String> {
        let (programs, dir) = (built("kubernetes")?, self.node().path(""));
        Ok(format!(
            "export PATH={programs:?}:$PATH HOME={dir:?} KUBECONFIG={dir:?}/kubeconfig\n"
        ))
    }

    pub fn command(&self, args: &str) -> Result<Command> {
        let mut sh = Command::new("sh");
        sh.args(["-c", &format!("{}exec kubectl {args}", self.environment()?)]);
        Ok(sh)
    }

    /// `args` are as typed in a shell.
    pub fn kubectl(&self, args: &str) -> Result<String> {
        Output::of(&self.command(args)?, b"")?.success()
    }

    pub fn json(&self, args: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.kubectl(args)?)?)
    }

    pub fn apply(&self, object: &Value) -> Result<()> {
        let output = Output::of(&self.command("apply -f -")?, object.to_string().as_bytes())?;
        output.success().map(drop)
    }

    /// Waits until a Deployment has just this many pods, all ready, and returns their names.
    pub fn settle(&self, name: &str, replicas: usize) -> Result<Vec<String>> {
        self.kubectl(&format!("rollout status deployment/{name} --timeout=170s"))?;
        within(TIMEOUT, || {
            let pods = self.kubectl(&format!("get pods -l app={name} -o name"))?;
            ensure!(pods.lines().count() == replicas, "{pods}");
            Ok(pods.lines().map(|pod| pod.replace("pod/", "")).collect())
        })
    }

    pub fn scale(&self, name: &str, replicas: usize) -> Result<Vec<String>> {
        self.kubectl(&format!("scale deployment/{name} --replicas={replicas}"))?;
        self.settle(name, replicas)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        // The test runner shows these only for a test that failed.
        eprintln!(
            "{}",
            self.kubectl("events --types=Warning").unwrap_or_default()
        );
        for (name, mut child) in self.programs.drain(..).rev() {
            let _ = child.kill();
            let _ = child.wait();
            let log = self.cri.node.path(&format!("{name}.log"));
            let last = on_host(&format!("tail -n 5 {log:?} | cut -c -400"));
            eprintln!("{name}:\n{}", last.unwrap_or_default());
        }
        if let Err(error) = self.cri.remove_all_pods() {
            eprintln!("a pod could not be removed: {error}");
        }
        let _ = on_host("umount --lazy /var/log /var/lib/kubelet");
        for (name, _) in SYSCTLS {
            let _ = on_host(&format!("umount /proc/sys/{name}"));
        }
    }
}
