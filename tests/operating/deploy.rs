//! What is in `deploy/`, against the real programs. `make test-deploy` installs those and runs these.

use crate::support::gateway::output;
use crate::support::pki::Authority;
use crate::support::redis::free_port;
use crate::support::script::reply;
use crate::support::*;
use std::process::{Command, Stdio};

const ADMIN_TOKEN: &str = "the-token-of-the-test";

fn program(name: &str, site: &Site, arguments: &str) -> Command {
    let mut command = Command::new(tool("deploy/bin").join(name));
    command
        .args(arguments.split_whitespace())
        .current_dir(site.path(""));
    command
}

async fn passes(command: Command) -> String {
    let (passed, printed) = output(command).await;
    assert!(passed, "{printed}");
    printed
}

/// An API server with its etcd, on loopback. It has no nodes, so no pod runs.
struct Cluster {
    site: Site,
    url: String,
    _processes: [Running; 2],
}

impl Cluster {
    async fn start() -> Cluster {
        let site = Site::new("");
        let authority = Authority::create();
        authority.issue("127.0.0.1").install(&site);
        site.write("ca.pem", authority.pem());
        site.write(
            "tokens.csv",
            format!("{ADMIN_TOKEN},admin,1,system:masters\n"),
        );
        site.write("kubeconfig", "");
        let mut openssl = Command::new("openssl");
        openssl
            .args(["genrsa", "-out", "accounts.key", "2048"])
            .current_dir(site.path(""));
        passes(openssl).await;
        let [clients, peers] = [(); 2].map(|()| format!("http://127.0.0.1:{}", free_port()));
        let port = free_port();
        let etcd = format!(
            "--data-dir etcd --listen-client-urls {clients} --advertise-client-urls {clients} --listen-peer-urls {peers}
             --initial-advertise-peer-urls {peers} --initial-cluster default={peers}"
        );
        let api = format!(
            "--etcd-servers {clients} --bind-address 127.0.0.1 --advertise-address 127.0.0.1 --secure-port {port}
             --endpoint-reconciler-type none --service-cluster-ip-range 10.0.0.0/24
             --tls-cert-file gw.crt --tls-private-key-file gw.key --token-auth-file tokens.csv --authorization-mode RBAC
             --service-account-issuer https://kubernetes.default.svc.cluster.local
             --service-account-key-file accounts.key --service-account-signing-key-file accounts.key"
        );
        let spawn = |name, arguments: &str| {
            Running(
                program(name, &site, arguments)
                    .stderr(Stdio::null())
                    .spawn()
                    .unwrap(),
            )
        };
        let cluster = Cluster {
            _processes: [spawn("etcd", &etcd), spawn("kube-apiserver", &api)],
            url: format!("https://127.0.0.1:{port}"),
            site,
        };
        until("the API server is ready", async || {
            output(cluster.kubectl("get --raw /readyz")).await.0
        })
        .await;
        cluster
    }

    fn kubectl(&self, arguments: &str) -> Command {
        let connection = format!(
            "--kubeconfig kubeconfig --cache-dir cache --server {} --certificate-authority ca.pem --token {ADMIN_TOKEN}",
            self.url
        );
        program("kubectl", &self.site, &format!("{connection} {arguments}"))
    }

    async fn run(&self, arguments: &str) -> String {
        passes(self.kubectl(arguments)).await.trim().to_owned()
    }

    /// Into a new namespace, in which anything short of the restricted pod standard is an error.
    async fn install(&self, kind: &str) {
        self.run(&format!("create namespace {kind}")).await;
        self.run(&format!(
            "label namespace {kind} pod-security.kubernetes.io/warn=restricted"
        ))
        .await;
        let secret = ("--server-side -f", "secret.example.yaml");
        for (flags, source) in [secret, ("-k", kind)] {
            let mut apply = self.kubectl(&format!(
                "-n {kind} apply --validate=strict --warnings-as-errors {flags}"
            ));
            apply.arg(in_project("deploy/kubernetes").join(source));
            passes(apply).await;
        }
    }
}

#[tokio::test]
#[ignore = "make test-deploy"]
async fn an_api_server_takes_both_kustomizations() {
    let cluster = Cluster::start().await;
    for kind in ["single", "fleet"] {
        cluster.install(kind).await;
        let image = cluster
            .run(&format!(
                "-n {kind} get deployment sluicegate -o jsonpath={{..image}}"
            ))
            .await;
        assert_eq!(
            image,
            concat!(
                "registry.example.com/sluicegate:",
                env!("CARGO_PKG_VERSION")
            ),
            "{kind:?}"
        );
        let secrets = cluster.run(&format!("-n {kind} get secrets -o yaml")).await;
        assert!(!secrets.contains("last-applied-configuration"), "{secrets}");
    }
}

#[tokio::test]
#[ignore = "make test-deploy"]
async fn the_jwt_example_takes_a_real_service_accounts_token() {
    let cluster = Cluster::start().await;
    cluster.install("single").await;
    cluster.site.write(
        "token",
        cluster.run("-n single create token sluicegate").await,
    );
    for object in [
        "namespace tools",
        "-n tools serviceaccount deployer",
        "-n tools serviceaccount other",
    ] {
        cluster.run(&format!("create {object}")).await;
    }
    let page = std::fs::read_to_string(in_project("docs/config.md")).unwrap();
    let example = page[page.find("[callers.deployer]").unwrap()..]
        .split("```")
        .next()
        .unwrap();
    let example = example
        .replace(
            "https://kubernetes.default.svc/",
            &format!("{}/", cluster.url),
        )
        .replace("/var/run/secrets/kubernetes.io/serviceaccount/", "")
        .replace("ca.crt", "ca.pem");
    assert!(
        example.contains(&format!("jwks_url = \"{}/", cluster.url)),
        "{example}"
    );
    let vendor = Script::start(|_, _| reply("200", "{}")).await;
    cluster.site.configure(&format!(
        "[upstreams.firewall]\nurl = '{}'\n{example}",
        vendor.url
    ));
    let gateway = cluster.site.start().await;
    for (account, status) in [
        ("deployer --audience sluicegate", 200),
        ("deployer", 401),
        ("other --audience sluicegate", 401),
    ] {
        let token = cluster
            .run(&format!("-n tools create token {account}"))
            .await;
        let got = gateway.get("/firewall/api/objects/a").key(&token).await;
        assert_eq!(got.status, status, "{account}: {}", got.text());
    }
}

#[tokio::test]
#[ignore = "make test-deploy"]
async fn compose_passes_a_quoted_password_on_and_keeps_grafanas_back() {
    let site = Site::new("");
    site.write(
        "compose.yaml",
        std::fs::read(in_project("deploy/container/compose.yaml")).unwrap(),
    );
    site.write(
        ".env",
        "FW_PASSWORD='pa$word#1'\nGRAFANA_PASSWORD='for-grafana'\n",
    );
    let printed = passes(program("docker-compose", &site, "config --format json")).await;
    let project: Value = serde_json::from_str(&printed).expect(&printed);
    assert_eq!(project["name"], "sluicegate");
    let environment = &project["services"]["sluicegate"]["environment"];
    // Compose prints a literal `$` as `$$`.
    assert_eq!(environment["FW_PASSWORD"], "pa$$word#1");
    assert_eq!(environment["GRAFANA_PASSWORD"], "");
}

#[cfg(target_os = "linux")]
#[tokio::test]
#[ignore = "make test-deploy"]
async fn systemd_rates_the_units_exposure_at_two_or_less() {
    let mut analyze = Command::new("systemd-analyze");
    analyze.args(["security", "--offline=true", "--threshold=20"]);
    analyze.arg(in_project("deploy/systemd/sluicegate.service"));
    passes(analyze).await;
}
