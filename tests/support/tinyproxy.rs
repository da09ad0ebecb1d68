//! A real forward proxy on loopback.

use super::redis::free_port;
use super::*;
use std::process::{Command, Stdio};
use tokio::net::TcpStream;

pub const PASSWORD: &str = "planted.password";

pub struct Tinyproxy {
    pub address: String,
    files: Site,
    _process: Running,
}

impl Tinyproxy {
    /// It wants a login. `more` is further lines of its config.
    pub async fn start(more: &str) -> Tinyproxy {
        let files = Site::new("");
        let port = free_port();
        files.write("proxy.conf", format!("Port {port}\nListen 127.0.0.1\nLogLevel Connect\nBasicAuth ops {PASSWORD}\n{more}\n"));
        let log = std::fs::File::create(files.path("log")).unwrap();
        let mut command = Command::new("tinyproxy");
        command
            .arg("-d")
            .arg("-c")
            .arg(files.path("proxy.conf"))
            .stdout(log)
            .stderr(Stdio::null());
        let process = Running(
            command
                .spawn()
                .expect("tinyproxy, which `make test` installs"),
        );
        let address = format!("127.0.0.1:{port}");
        until("the proxy is up", async || {
            TcpStream::connect(&address).await.is_ok()
        })
        .await;
        Tinyproxy {
            address,
            files,
            _process: process,
        }
    }

    /// With the password percent-encoded.
    pub fn url(&self) -> String {
        format!(
            "http://ops:{}@{}",
            PASSWORD.replace('.', "%2E"),
            self.address
        )
    }

    pub fn tunnels_to(&self, url: &str) -> usize {
        let address = url.split("//").nth(1).unwrap();
        std::fs::read_to_string(self.files.path("log"))
            .unwrap()
            .matches(&format!("CONNECT {address} "))
            .count()
    }
}
