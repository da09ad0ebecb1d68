//! Stands between a gateway and Redis, to lose an answer, hold up large transfers or step the clock.

use super::redis::RedisServer;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

/// Only a large value brings this many bytes with no answer in between.
const LARGE: usize = 1 << 20;

pub struct Relay {
    pub url: String,
    faults: Arc<Faults>,
    _task: tokio::task::JoinSet<()>,
}

#[derive(Default)]
struct Faults {
    /// How many scripts on the ledger are still to be carried out and have their answer lost.
    answers_to_lose: AtomicUsize,
    holds_large: watch::Sender<bool>,
    held: AtomicUsize,
    seconds_back: AtomicUsize,
}

impl Relay {
    pub async fn to(redis: &RedisServer) -> Relay {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("redis://{}", listener.local_addr().unwrap());
        let faults = Arc::new(Faults::default());
        let own = faults.clone();
        let port = redis.port;
        let mut task = tokio::task::JoinSet::new();
        task.spawn(async move {
            let mut connections = tokio::task::JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                connections.spawn(own.clone().relay(client, port));
            }
        });
        Relay {
            url,
            faults,
            _task: task,
        }
    }

    pub fn lose_ledger_answers(&self, count: usize) {
        self.faults.answers_to_lose.store(count, SeqCst);
    }

    pub fn answers_to_lose(&self) -> usize {
        self.faults.answers_to_lose.load(SeqCst)
    }

    /// While it is on, a connection stands still in the middle of a large value, in either direction.
    pub fn hold_large(&self, is_on: bool) {
        self.faults.holds_large.send_replace(is_on);
    }

    /// Makes `TIME` answer this much earlier.
    pub fn set_clock_back(&self, seconds: usize) {
        self.faults.seconds_back.store(seconds, SeqCst);
    }

    /// How often a connection has been held.
    pub fn held(&self) -> usize {
        self.faults.held.load(SeqCst)
    }
}

impl Faults {
    fn shift_time(&self, answer: &mut [u8]) -> Option<()> {
        const TIME_BEGINS: &[u8] = b"*2\r\n$10\r\n";
        let at = memchr::memmem::find(answer, TIME_BEGINS)? + TIME_BEGINS.len();
        let digits = answer.get_mut(at..at + 10)?;
        let seconds: usize = str::from_utf8(digits).ok()?.parse().ok()?;
        let shifted = seconds - self.seconds_back.load(SeqCst);
        digits.copy_from_slice(shifted.to_string().as_bytes());
        Some(())
    }

    async fn relay(self: Arc<Self>, mut client: TcpStream, port: u16) -> Option<()> {
        let mut server = TcpStream::connect(("127.0.0.1", port)).await.ok()?;
        client.set_nodelay(true).ok()?;
        server.set_nodelay(true).ok()?;
        let mut up = vec![0; 64 << 10];
        let mut down = vec![0; 64 << 10];
        let mut sent = 0;
        let mut received = 0;
        let mut loses_answer = false;
        let mut lost = 0;
        loop {
            tokio::select! {
                len = client.read(&mut up) => {
                    let bytes = &up[..len.ok().filter(|len| *len > 0)?];
                    let has = |text: &[u8]| memchr::memmem::find(bytes, text).is_some();
                    if !loses_answer && has(b"EVALSHA") && has(b":budget-") {
                        lost = self.answers_to_lose.load(SeqCst);
                        loses_answer = lost > 0;
                    }
                    server.write_all(bytes).await.ok()?;
                    (sent, received) = (sent + bytes.len(), 0);
                }
                len = server.read(&mut down) => {
                    let bytes = &mut down[..len.ok().filter(|len| *len > 0)?];
                    self.shift_time(bytes);
                    if loses_answer {
                        self.answers_to_lose.store(lost - 1, SeqCst);
                        return None;
                    }
                    client.write_all(bytes).await.ok()?;
                    (sent, received) = (0, received + bytes.len());
                }
            }
            if sent.max(received) > LARGE && *self.holds_large.borrow() {
                self.held.fetch_add(1, SeqCst);
                let mut holding = self.holds_large.subscribe();
                holding.wait_for(|is_on| !is_on).await.ok()?;
            }
        }
    }
}
