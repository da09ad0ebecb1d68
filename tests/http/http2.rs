//! What one HTTP/2 connection keeps through cancelled streams and a shutdown.

use crate::support::script::{held, reply};
use crate::support::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const ACK: u8 = 1;
const END_HEADERS: u8 = 4;
/// Their places in HPACK's static table.
const GET: u8 = 0x82;
const POST: u8 = 0x83;

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

fn request(stream: u32, method: u8, path: &str) -> Vec<u8> {
    let literal = |name: u8, value: &str| [&[name, value.len() as u8], value.as_bytes()].concat();
    let fields = [
        vec![method, 0x86],
        literal(4, path),
        literal(1, "localhost"),
    ];
    frame(HEADERS, END_HEADERS | END_STREAM, stream, &fields.concat())
}

/// A client that writes its frames itself, with windows of 4 MiB.
struct Client(TcpStream);

impl Client {
    async fn of(gateway: &Gateway) -> Client {
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(64 << 10).unwrap();
        let address = gateway.ports[0].parse().unwrap();
        let mut client = Client(socket.connect(address).await.unwrap());
        let window = (4_u32 << 20).to_be_bytes();
        let opening = [
            b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec(),
            frame(SETTINGS, 0, 0, &[&[0, 4][..], &window].concat()),
            frame(WINDOW_UPDATE, 0, 0, &window),
        ];
        client.send(&opening.concat()).await;
        client
    }

    async fn send(&mut self, bytes: &[u8]) {
        self.0
            .write_all(bytes)
            .await
            .expect("the gateway has closed");
    }

    /// Reads the body of the first stream, and waits for `pace` after each part of it.
    async fn first_body(&mut self, mut pace: impl AsyncFnMut()) -> Vec<u8> {
        let mut body = Vec::new();
        loop {
            let mut head = [0; 9];
            let lost = format!("the connection ended after {} bytes", body.len());
            self.0.read_exact(&mut head).await.expect(&lost);
            let [a, b, c, kind, flags, .., stream] = head;
            let mut payload = vec![0; u32::from_be_bytes([0, a, b, c]) as usize];
            self.0.read_exact(&mut payload).await.expect(&lost);
            match kind {
                PING => self.send(&frame(PING, ACK, 0, &payload)).await,
                DATA if stream == 1 => {
                    body.extend(payload);
                    if flags & END_STREAM != 0 {
                        return body;
                    }
                    self.send(&frame(WINDOW_UPDATE, 0, 0, &1_u32.to_be_bytes()))
                        .await;
                    pace().await;
                }
                _ => {}
            }
        }
    }
}

#[tokio::test]
async fn cancelling_all_other_streams_at_once_costs_an_open_write_nothing() {
    let (script, gateway) = Script::behind("", |_, _| held(reply("200", "written"))).await;
    let mut client = Client::of(&gateway).await;
    client.send(&request(1, POST, "/up/a")).await;
    script.until_asked(1).await;
    let streams = (1..128).map(|n| n * 2 + 1);
    let reads = streams.clone().map(|stream| request(stream, GET, "/up/b"));
    let cancels = streams.map(|stream| frame(RST_STREAM, 0, stream, &8_u32.to_be_bytes()));
    client
        .send(&reads.chain(cancels).collect::<Vec<_>>().concat())
        .await;
    gateway.until_logged("caller_gone").await;
    script.release();
    assert_eq!(client.first_body(async || ()).await, b"written");
}

#[tokio::test]
async fn a_slow_reader_gets_all_of_its_body_through_a_shutdown() {
    let (script, mut gateway) =
        Script::behind("", |_, _| reply("200", vec![b'x'; 3_000_000])).await;
    let mut client = Client::of(&gateway).await;
    client.send(&request(1, GET, "/up/a")).await;
    script.until_asked(1).await;
    gateway::signal(&gateway.child, "TERM");
    // The pace of a reader at 0.6 MB/s, and no wait for the gateway.
    let mut pace = tokio::time::interval(std::time::Duration::from_millis(27));
    let body = client
        .first_body(async || {
            pace.tick().await;
        })
        .await;
    assert_eq!(body.len(), 3_000_000);
    drop(client);
    gateway.until_exited().await;
}

#[tokio::test]
async fn an_idle_client_that_reads_nothing_does_not_hold_up_a_shutdown() {
    let script = Script::start(|_, _| reply("200", vec![b'x'; 3_000_000])).await;
    let config = format!(
        "drain_timeout = '1h'\nidle_timeout = '1h'\n{}",
        script.table("")
    );
    let gateway = Gateway::start(&config).await;
    let mut client = Client::of(&gateway).await;
    client.send(&request(1, GET, "/up/a")).await;
    assert_eq!(client.first_body(async || ()).await.len(), 3_000_000);
    gateway.stop().await;
}
