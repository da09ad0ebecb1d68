//! Several threads, each with its own runtime, behave as one gateway.

use crate::support::gateway::signal;
use crate::support::script::{held, reply};
use crate::support::*;
use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

/// A caller that keeps its connection, and so its thread.
struct Caller(SendRequest<Empty<Bytes>>);

impl Caller {
    async fn connect(gateway: &Gateway) -> Caller {
        let tcp = TcpStream::connect(&gateway.ports[0]).await.unwrap();
        let (sender, connection) = handshake(TokioIo::new(tcp)).await.unwrap();
        tokio::spawn(connection);
        Caller(sender)
    }

    async fn get(&mut self, target: &str) {
        let request = http::Request::get(format!("/up{target}")).header("host", "localhost");
        self.0.ready().await.unwrap();
        let response = self.0.send_request(request.body(Empty::new()).unwrap());
        let response = tokio::time::timeout(PATIENCE, response)
            .await
            .expect("the request hangs")
            .unwrap();
        assert_eq!(response.status(), 200);
        response.collect().await.unwrap();
    }
}

/// Three threads in front of a vendor that holds `/slow` back.
async fn three_threads() -> (Script, Gateway) {
    let script = Script::start(|asked, _| match asked.path() {
        "/slow" => held(reply("200", "late")),
        "/kept" => reply("200|Cache-Control: max-age=600", "kept"),
        _ => reply("200|Cache-Control: no-store", "soon"),
    })
    .await;
    let gateway = Gateway::start(&format!("threads = 3\n{}", script.table(""))).await;
    (script, gateway)
}

/// How often each worker has gone to sleep, which one with nothing to do does only once.
#[cfg(target_os = "linux")]
fn sleeps_of_workers(gateway: &Gateway) -> Vec<u64> {
    let threads = std::fs::read_dir(format!("/proc/{}/task", gateway.child.id())).unwrap();
    let statuses = threads
        .filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("status")).ok());
    let sleeps = |status: String| {
        let count = status
            .lines()
            .find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
        count.unwrap().trim().parse().unwrap()
    };
    statuses
        .filter(|status| status.starts_with("Name:\tworker-"))
        .map(sleeps)
        .collect()
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn each_connection_goes_to_the_thread_with_the_fewest_and_wakes_no_other() {
    let (script, gateway) = three_threads().await;
    let mut callers = Vec::new();
    for busy in 1..=3 {
        let mut caller = Caller::connect(&gateway).await;
        let woken = || {
            sleeps_of_workers(&gateway)
                .into_iter()
                .filter(|sleeps| *sleeps > 50)
                .count()
        };
        until("one more thread is at work", async || {
            caller.get("/kept").await;
            woken() >= busy
        })
        .await;
        assert_eq!(woken(), busy, "{busy} busy");
        callers.push(caller);
    }
    assert_eq!(script.count(), 1, "the threads share one cache");
}

#[tokio::test]
async fn threads_share_a_vendor_connection_until_one_of_them_needs_it_all_the_time() {
    let (script, gateway) = three_threads().await;
    let mut callers = Vec::new();
    for _ in 0..3 {
        callers.push(Caller::connect(&gateway).await);
    }
    for turn in 0..300 {
        callers[turn % 3].get("/quick").await;
    }
    assert_eq!(script.connections(), 1);
    for _ in 0..300 {
        callers[1].get("/quick").await;
    }
    assert_eq!(script.connections(), 2);
}

#[tokio::test]
async fn slow_requests_on_every_thread_hold_up_neither_others_nor_a_reload_and_are_drained() {
    let (script, mut gateway) = three_threads().await;
    let slow: Vec<_> = (0..6)
        .map(|n| gateway.up(&format!("/slow?{n}")).spawn())
        .collect();
    script.until_asked(6).await;
    let moved = Script::start(|_, _| reply("200", "moved")).await;
    for got in together((0..6).map(|n| gateway.up(&format!("/quick?{n}")))).await {
        assert_eq!(got.is(200).text(), "soon");
    }
    gateway
        .reconfigure(&format!("threads = 3\n{}", moved.table("")))
        .await;
    for got in together((0..6).map(|n| gateway.up(&format!("/quick?{n}")))).await {
        assert_eq!(got.is(200).text(), "moved");
    }
    signal(&gateway.child, "TERM");
    gateway.until_logged("draining").await;
    script.release();
    for request in slow {
        assert_eq!(request.await.unwrap().is(200).text(), "late");
    }
    gateway.until_exited().await;
}
