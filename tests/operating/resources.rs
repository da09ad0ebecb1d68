//! Descriptors and memory.

use crate::support::gateway::BINARY;
use crate::support::*;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

const UNUSED: &str = "[upstreams.up]\nurl = 'http://127.0.0.1:1'";

#[tokio::test]
async fn idle_callers_cannot_take_every_descriptor() {
    let site = Site::new(&format!("threads = 2\n{UNUSED}"));
    let mut command = std::process::Command::new("sh");
    command
        .args(["-c", "ulimit -n 256 && exec \"$0\" run", BINARY])
        .current_dir(site.path(""));
    let gateway = site.launch(command).await;
    gateway.until_logged("leaves room for 128 callers").await;
    let mut idle = Vec::new();
    for _ in 0..300 {
        idle.push(TcpStream::connect(&gateway.ports[0]).await.unwrap());
    }
    until("the rest are refused", async || {
        gateway
            .metric("sluicegate_connections_refused_total", &[])
            .await
            >= 172.0
    })
    .await;
    gateway.admin("GET", "/healthz").await.is(200);
    gateway.admin("POST", "/reload").await.is(200);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_memory_of_bodies_that_were_given_up_goes_back() {
    const MIB: f64 = 1_048_576.0;
    let gateway = Gateway::start(&format!("threads = 2\n{UNUSED}")).await;
    let resident = async || gateway.metric("process_resident_memory_bytes", &[]).await / MIB;
    let idle = resident().await;
    let head = format!(
        "POST /up/a HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n",
        16 << 20
    );
    let most_of_it = vec![b'x'; (16 << 20) - 1];
    let mut callers = Vec::new();
    for _ in 0..20 {
        let mut caller = TcpStream::connect(&gateway.ports[0]).await.unwrap();
        caller.write_all(head.as_bytes()).await.unwrap();
        caller.write_all(&most_of_it).await.unwrap();
        callers.push(caller);
    }
    until("the bodies are held", async || {
        resident().await > idle + 300.0
    })
    .await;
    drop(callers);
    // Reads `/proc` and not the metrics, since any request could wake the allocator.
    let statm = format!("/proc/{}/statm", gateway.child.id());
    until("the memory is back", async || {
        let text = std::fs::read_to_string(&statm).unwrap();
        let pages: f64 = text.split(' ').nth(1).unwrap().parse().unwrap();
        pages * 4096.0 / MIB < idle + 32.0
    })
    .await;
}
