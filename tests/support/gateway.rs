//! The real binary, in a folder of its own.

use super::{Ask, Value, until};
use parking_lot::Mutex;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

pub const BINARY: &str = env!("CARGO_BIN_EXE_sluicegate");

/// A config and a state folder, which outlast any one process.
#[derive(Clone)]
pub struct Site(Arc<tempfile::TempDir>);

pub struct Gateway {
    pub site: Site,
    /// The addresses of the main listener, the admin listener and each of `[[listeners]]`.
    pub ports: Vec<String>,
    pub child: Child,
    log: Arc<Mutex<String>>,
}

impl Site {
    pub fn new(config: &str) -> Site {
        let site = Site(Arc::new(tempfile::tempdir().unwrap()));
        site.configure(config);
        site
    }

    /// What `config` has before its first table goes in `[server]`. Ports are left to the system.
    pub fn configure(&self, config: &str) {
        let own = if config.starts_with('[') {
            ""
        } else {
            config.split("\n[").next().unwrap_or_default()
        };
        let defaults = [
            ("listen", "\"127.0.0.1:0\""),
            ("admin", "\"127.0.0.1:0\""),
            ("state_dir", "\"state\""),
        ];
        let unset = defaults
            .iter()
            .filter(|(key, _)| !own.contains(&format!("{key} =")));
        let server: Vec<String> = unset
            .map(|(key, value)| format!("{key} = {value}\n"))
            .collect();
        self.write(
            "sluicegate.toml",
            format!("[server]\n{}{config}\n", server.concat()),
        );
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path("draft"), content).unwrap();
        std::fs::rename(self.path("draft"), self.path(name)).unwrap();
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(BINARY);
        command
            .args(arguments)
            .current_dir(self.0.path())
            .stdin(Stdio::null());
        command
    }

    /// Runs a command to its end. Returns whether it succeeded, and all that it printed.
    pub async fn run(&self, arguments: &[&str]) -> (bool, String) {
        output(self.command(arguments)).await
    }

    pub async fn start(&self) -> Gateway {
        self.launch(self.command(&["run", "--config", "sluicegate.toml"]))
            .await
    }

    pub async fn launch(&self, mut command: Command) -> Gateway {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let stderr = BufReader::new(child.stderr.take().unwrap());
        let log = Arc::new(Mutex::new(String::new()));
        let sink = log.clone();
        std::thread::spawn(move || {
            stderr
                .lines()
                .map_while(Result::ok)
                .for_each(|line| sink.lock().push_str(&format!("{line}\n")))
        });
        let mut gateway = Gateway {
            site: self.clone(),
            ports: Vec::new(),
            child,
            log,
        };
        until("the gateway is up", async || {
            assert!(!gateway.log().starts_with("error"), "{}", gateway.log());
            gateway.log().contains("ready")
        })
        .await;
        let address = |line: &str| {
            Some(
                line.split("address")
                    .nth(1)?
                    .trim_matches(['"', ':', '=', '}'])
                    .replace("0.0.0.0", "127.0.0.1"),
            )
        };
        gateway.ports = gateway
            .log()
            .lines()
            .filter(|line| line.contains("listening"))
            .filter_map(address)
            .collect();
        gateway
    }
}

/// Without blocking the test's thread, on which the stand-ins run.
pub async fn output(mut command: Command) -> (bool, String) {
    let program = format!("{:?}, which `make test` provides", command.get_program());
    let output = tokio::task::spawn_blocking(move || command.output())
        .await
        .unwrap()
        .expect(&program);
    (
        output.status.success(),
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned(),
    )
}

pub fn signal(process: &Child, name: &str) {
    assert!(
        Command::new("sh")
            .args(["-c", &format!("kill -{name} {}", process.id())])
            .status()
            .unwrap()
            .success()
    );
}

impl Gateway {
    pub async fn start(config: &str) -> Gateway {
        Site::new(config).start().await
    }

    pub fn ask(&self, method: &str, target: &str) -> Ask {
        Ask::new(method, &self.ports[0], target)
    }

    pub fn get(&self, target: &str) -> Ask {
        self.ask("GET", target)
    }

    /// A GET of the upstream called `up`.
    pub fn up(&self, target: &str) -> Ask {
        self.get(&format!("/up{target}"))
    }

    pub fn post(&self, target: &str, body: Value) -> Ask {
        self.ask("POST", &format!("/up{target}")).json(body)
    }

    pub fn admin(&self, method: &str, target: &str) -> Ask {
        Ask::new(method, &self.ports[1], target)
    }

    /// What `/status` says of the upstream called `up`.
    pub async fn status(&self) -> Value {
        self.admin("GET", "/status").await.json()["upstreams"]["up"].take()
    }

    /// What is left of the last of its windows.
    pub async fn left(&self) -> u64 {
        self.status().await["budget"]["windows"]
            .as_array()
            .unwrap()
            .last()
            .unwrap()["remaining"]
            .as_u64()
            .unwrap()
    }

    pub async fn until_queued(&self, count: u64) {
        until(&format!("{count} are queued"), async || {
            self.status().await["budget"]["queued"] == count
        })
        .await;
    }

    /// The sum of a metric's series that have every one of `labels`.
    pub async fn metric(&self, name: &str, labels: &[&str]) -> f64 {
        let text = self.admin("GET", "/metrics").await.text();
        let named = text
            .lines()
            .filter(|line| line.split(['{', ' ']).next() == Some(name));
        let chosen = named.filter(|line| {
            labels
                .iter()
                .all(|label| line.contains(&label.replace('\'', "\"")))
        });
        chosen
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }

    pub async fn reconfigure(&self, config: &str) -> Value {
        self.site.configure(config);
        self.admin("POST", "/reload").await.is(200).json()
    }

    pub fn log(&self) -> String {
        self.log.lock().clone()
    }

    pub async fn until_logged(&self, text: &str) {
        until(&format!("the log says {text}"), async || {
            self.log.lock().contains(text)
        })
        .await;
    }

    pub async fn until_exited(&mut self) {
        until("the gateway has exited", async || {
            self.child.try_wait().unwrap().is_some()
        })
        .await;
        assert!(self.child.wait().unwrap().success(), "{}", self.log());
    }

    pub async fn stop(mut self) -> Site {
        signal(&self.child, "TERM");
        self.until_exited().await;
        self.site.clone()
    }

    /// `kill -9`.
    pub fn crash(self) -> Site {
        self.site.clone()
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        let log = self.log();
        if std::thread::panicking() {
            let lines: Vec<&str> = log.lines().collect();
            eprintln!(
                "the gateway's last words:\n{}",
                lines[lines.len().saturating_sub(12)..].join("\n")
            );
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}
