//! A real Redis on a free port, for as long as a test holds it.

use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

pub struct RedisServer {
    pub port: u16,
    pub child: Child,
    pub folder: tempfile::TempDir,
}

/// A port for a program that must be told one. This process never hands it out twice, and it lies below the ports that
/// the system gives to connections and to `bind` on port 0, so that none of those takes it before the program listens.
pub fn free_port() -> u16 {
    const FIRST: u32 = 10_000;
    const COUNT: u32 = 20_000;
    static HANDED_OUT: AtomicU32 = AtomicU32::new(0);
    // Processes that run side by side start far apart.
    let start = std::process::id() % 40 * 500;
    (0..COUNT)
        .map(|_| (FIRST + (start + HANDED_OUT.fetch_add(1, Relaxed)) % COUNT) as u16)
        .find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .expect("a free port")
}

impl RedisServer {
    /// `config` is further lines of its config, in which `PORT` stands for the port.
    pub async fn start(port: u16, config: &str) -> RedisServer {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("redis.conf");
        let config = config.replace("PORT", &port.to_string());
        std::fs::write(
            &path,
            format!(
                "port {port}\nbind 127.0.0.1\nsave \"\"\nrepl-diskless-sync-delay 0\n{config}\n"
            ),
        )
        .unwrap();
        let spawn = |program| {
            let mut command = Command::new(program);
            command.arg(&path);
            if config.contains("sentinel ") {
                command.arg("--sentinel");
            }
            command
                .current_dir(folder.path())
                .stdout(Stdio::null())
                .spawn()
        };
        let child = spawn("redis-server")
            .or_else(|_| spawn("valkey-server"))
            .expect("redis-server, which `make test` installs");
        let server = RedisServer {
            port,
            child,
            folder,
        };
        for _ in 0..2000 {
            if TcpStream::connect(("127.0.0.1", server.port)).is_ok() {
                return server;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        panic!("Redis did not start in {}", server.folder.path().display());
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
