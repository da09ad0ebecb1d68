//! A server that writes whatever bytes a test tells it to, when it tells it to.

use super::{Asked, Gateway, until};
use parking_lot::Mutex;
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

#[derive(Clone)]
pub enum Act {
    Write(Vec<u8>),
    /// Until [`Script::release`].
    Hold,
    /// Until the other side hangs up.
    Stall,
    Close,
    Reset,
}

type Play = dyn Fn(&Asked, usize) -> Vec<Act> + Send + Sync;

pub struct Script {
    pub url: String,
    stage: Arc<Stage>,
    task: tokio::task::JoinHandle<()>,
}

struct Stage {
    play: Box<Play>,
    /// The first requests, each with the number of the connection that it came on.
    log: Mutex<Vec<(Asked, usize)>>,
    count: AtomicUsize,
    released: watch::Sender<bool>,
}

/// `head` is a status and then headers, separated by `|`.
pub fn reply(head: &str, body: impl AsRef<[u8]>) -> Vec<Act> {
    let (status, headers) = head.split_at(3);
    let head = format!(
        "HTTP/1.1 {status} Scripted{}\r\nContent-Length: {}\r\n\r\n",
        headers.replace('|', "\r\n"),
        body.as_ref().len()
    );
    vec![Act::Write([head.as_bytes(), body.as_ref()].concat())]
}

pub fn held(acts: Vec<Act>) -> Vec<Act> {
    [vec![Act::Hold], acts].concat()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

impl Script {
    /// `play` is given each request, and how many came before it.
    pub async fn start(play: impl Fn(&Asked, usize) -> Vec<Act> + Send + Sync + 'static) -> Script {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let stage = Arc::new(Stage {
            play: Box::new(play),
            log: Mutex::default(),
            count: 0.into(),
            released: watch::Sender::new(false),
        });
        let own = stage.clone();
        let task = tokio::spawn(async move {
            let mut connections = tokio::task::JoinSet::new();
            for number in 0.. {
                while connections.try_join_next().is_some() {}
                connections.spawn(
                    own.clone()
                        .serve(listener.accept().await.unwrap().0, number),
                );
            }
        });
        Script { url, stage, task }
    }

    /// With a gateway in front, to which it is `up`. `more` continues the upstream's table.
    pub async fn behind(
        more: &str,
        play: impl Fn(&Asked, usize) -> Vec<Act> + Send + Sync + 'static,
    ) -> (Script, Gateway) {
        let script = Script::start(play).await;
        let gateway = Gateway::start(&script.table(more)).await;
        (script, gateway)
    }

    /// The table that reaches this server as `up`. `more` continues the table.
    pub fn table(&self, more: &str) -> String {
        self.table_named("up", more)
    }

    pub fn table_named(&self, name: &str, more: &str) -> String {
        format!("[upstreams.{name}]\nurl = \"{}\"\n{more}\n", self.url)
    }

    pub fn asked(&self) -> Vec<Asked> {
        self.stage
            .log
            .lock()
            .iter()
            .map(|(asked, _)| asked.clone())
            .collect()
    }

    pub fn targets(&self) -> Vec<String> {
        self.asked().into_iter().map(|asked| asked.target).collect()
    }

    pub fn count(&self) -> usize {
        self.stage.count.load(SeqCst)
    }

    pub fn connections(&self) -> usize {
        self.stage
            .log
            .lock()
            .iter()
            .map(|(_, number)| number + 1)
            .max()
            .unwrap_or(0)
    }

    pub async fn until_asked(&self, count: usize) {
        until(&format!("the server was asked {count} times"), async || {
            self.count() >= count
        })
        .await;
    }

    pub fn release(&self) {
        self.stage.released.send_replace(true);
    }
}

impl Stage {
    async fn serve(self: Arc<Self>, tcp: TcpStream, number: usize) -> Option<()> {
        let mut stream = BufReader::new(tcp);
        loop {
            let mut head = String::new();
            while !head.ends_with("\r\n\r\n") {
                stream
                    .read_line(&mut head)
                    .await
                    .ok()
                    .filter(|len| *len > 0)?;
            }
            let mut words = head.split(' ');
            let method = words.next()?.parse().ok()?;
            let target = words.next()?.to_owned();
            let headers = head
                .lines()
                .skip(1)
                .filter_map(|line| line.split_once(": "));
            let headers = headers
                .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
                .collect();
            let mut asked = Asked {
                method,
                target,
                headers,
                body: Default::default(),
                at: 0,
            };
            let mut body = vec![0; asked.header("content-length").parse().unwrap_or(0)];
            stream.read_exact(&mut body).await.ok()?;
            asked.body = body.into();
            let before = {
                let mut log = self.log.lock();
                if log.len() < 1000 {
                    log.push((asked.clone(), number));
                }
                self.count.fetch_add(1, SeqCst)
            };
            for act in (self.play)(&asked, before) {
                match act {
                    Act::Write(bytes) => stream.write_all(&bytes).await.ok()?,
                    Act::Hold => drop(
                        self.released
                            .subscribe()
                            .wait_for(|released| *released)
                            .await,
                    ),
                    Act::Stall => return stream.read_u8().await.ok().map(drop),
                    Act::Close => return None,
                    Act::Reset => return stream.get_ref().set_zero_linger().ok(),
                }
            }
        }
    }
}

impl Drop for Script {
    fn drop(&mut self) {
        self.task.abort();
    }
}
