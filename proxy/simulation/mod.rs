//! The whole gateway below its sockets, and the stand-in for 42 with its real limits, on a simulated
//! clock. Calls travel in memory, so hours pass in seconds.

mod checker;
mod hours;
mod kept;
mod kept_hours;
mod kept_oddities;
mod kept_property;
mod list_owner;
mod one_node;
mod passes;
mod promises;
mod restarts;
mod seats;
mod walks;

use crate::admin::GatewayControl;
use crate::clock::{self, Moment, SECOND};
use crate::config::Files;
use crate::gateway::{CheckedConfig, Gateway};
use crate::handler::{Delivery, Exchange, Handler, Peer, Port, Role};
use crate::message::{Body, Response, StoredHead};
use crate::problem::Problem;
use crate::sandbox::{Kind, Vendor, member};
use crate::transport::SIMULATED;
use bytes::Bytes;
use futures_util::TryStreamExt;
use http::HeaderMap;
use http::request::Parts;
use serde_json::Value;
use std::sync::Arc;
use std::time::Duration;

const HOUR: Duration = Duration::from_secs(3600);

struct Simulation {
    vendor: Arc<Vendor>,
    gateway: Arc<Gateway>,
    folder: tempfile::TempDir,
    housekeeping: tokio::task::JoinHandle<()>,
}

struct Got {
    status: u16,
    headers: HeaderMap,
    body: Bytes,
    took: Duration,
}

struct Client {
    head: Parts,
    hangs_up: Moment,
    response: Option<Response>,
}

impl Exchange for Client {
    fn head(&self) -> &Parts {
        &self.head
    }

    fn check_head(&self) -> Result<(), Problem> {
        Ok(())
    }

    async fn read_body(&mut self, _: usize) -> Result<Bytes, Problem> {
        Ok(if self.head.method.is_safe() { "" } else { "{}" }.into())
    }

    async fn hung_up(&mut self) {
        clock::sleep_until(self.hangs_up).await;
    }

    async fn respond(&mut self, mut response: Response) -> Delivery {
        if let Body::Stream(stream) = &mut response.body {
            let reading = stream.map_ok(Vec::from).try_concat();
            let Ok(Ok(body)) =
                tokio::time::timeout(self.hangs_up.since(clock::now()), reading).await
            else {
                return Delivery::default();
            };
            response.body = Body::Full(body.into());
        }
        self.response = (clock::now() <= self.hangs_up).then_some(response);
        Delivery::default()
    }
}

impl Simulation {
    /// Starts as a UTC hour begins. `lists` are paths with their lengths, and `more` continues the upstream's table.
    async fn start(lists: &[(&str, u64)], more: &str) -> Simulation {
        tokio::time::sleep(HOUR - Duration::from_secs(clock::now().secs() % 3600) + SECOND).await;
        let vendor = Arc::new(Vendor::start(Kind::Intra).unwrap());
        vendor.world().latency = Duration::from_millis(200);
        for (path, len) in lists {
            vendor
                .world()
                .lists
                .insert((*path).into(), (1..=*len).rev().map(member).collect());
        }
        let reached = vendor.clone();
        SIMULATED.set(Some(Box::new(move || reached.connect_in_memory())));
        let folder = tempfile::tempdir().unwrap();
        let config = format!(
            "server = {{ state_dir = 'state', access_log = false }}\n[upstreams.up]\n{}headers.Accept-Encoding = 'identity'\n{more}",
            vendor.upstream_table()
        );
        std::fs::write(folder.path().join("config"), config).unwrap();
        let (gateway, housekeeping) = Simulation::launch(&folder).await;
        gateway.start_keeping();
        Simulation {
            vendor,
            gateway,
            folder,
            housekeeping,
        }
    }

    async fn launch(folder: &tempfile::TempDir) -> (Arc<Gateway>, tokio::task::JoinHandle<()>) {
        let path = folder.path().join("config");
        let mut files = Files::beside(&path);
        let checked = CheckedConfig::load(&path, &mut files, None).unwrap();
        let gateway = Gateway::start(checked, path, files).await.unwrap();
        let running = gateway.clone();
        let housekeeping = tokio::spawn(async move {
            loop {
                tokio::time::sleep(SECOND * 10).await;
                running.tidy().await;
            }
        });
        (gateway, housekeeping)
    }

    /// As `kill -9` and a new start: the new process gets the state folder as it is at this instant.
    async fn crash(&mut self) {
        let folder = tempfile::tempdir().unwrap();
        let copied = std::process::Command::new("cp")
            .arg("-a")
            .arg(self.folder.path().join("."))
            .arg(folder.path())
            .output();
        assert!(folder.path().join("config").exists(), "{copied:?}");
        self.housekeeping.abort();
        self.gateway.snapshot().upstreams[0].lists.stop_keeping();
        // The old process's open calls end before the new one makes any.
        tokio::time::sleep(SECOND * 2).await;
        (self.gateway, self.housekeeping) = Simulation::launch(&folder).await;
        self.gateway.start_keeping();
        self.folder = folder;
    }

    /// Changes the vendor's list at `path`. `change` is given the vendor's time.
    fn edit<R>(&self, path: &str, change: impl FnOnce(&mut Vec<Value>, Value) -> R) -> R {
        let mut world = self.vendor.world();
        let now = crate::sandbox::timestamp(world.now());
        change(world.lists.get_mut(path).unwrap(), now.into())
    }

    /// Whether `got` is the vendor's list at `path`, byte for byte.
    fn is_current(&self, path: &str, got: &Got) -> bool {
        got.body == serde_json::to_vec(&self.vendor.world().lists[path]).unwrap()
    }

    /// `None` if the client hung up after `timeout`.
    async fn ask(&self, request: &str, headers: &[(&str, &str)], timeout: Duration) -> Option<Got> {
        let (method, target) = request.split_once(' ').unwrap();
        let mut builder = http::Request::builder()
            .method(method)
            .uri(format!("/up{target}"));
        for (name, value) in headers {
            builder = builder.header(*name, *value);
        }
        let began = clock::now();
        let (head, ()) = builder.body(()).unwrap().into_parts();
        let mut client = Client {
            head,
            hangs_up: began + timeout,
            response: None,
        };
        let peer = Peer {
            port: Port {
                role: Role::Main,
                address: ([127, 0, 0, 1], 1).into(),
            },
            address: String::new(),
            tls: false,
        };
        let pipeline = self.gateway.pipeline();
        let serving = tokio::spawn(async move {
            pipeline.handle(&peer, &mut client).await;
            client.response
        });
        let response = tokio::time::timeout(timeout, serving)
            .await
            .ok()?
            .unwrap()?;
        let stored = response
            .head
            .iter()
            .flat_map(|head| &head.headers)
            .filter(|(name, _)| StoredHead::is_fixed(name));
        let headers = stored
            .map(|(name, value)| (name.clone(), value.clone()))
            .chain(response.fields)
            .collect();
        let body = response.body.bytes().cloned().unwrap_or_default();
        Some(Got {
            status: response.status.as_u16(),
            headers,
            body,
            took: clock::now().since(began),
        })
    }

    async fn get(&self, target: &str) -> Got {
        self.ask(&format!("GET {target}"), &[], HOUR).await.unwrap()
    }

    /// The calls that the vendor has had, of which it refused none.
    fn calls(&self) -> usize {
        let seen = self.vendor.world().seen.clone();
        assert_eq!(seen.throttled, 0);
        seen.calls - seen.logins
    }

    fn reserved(&self) -> u32 {
        self.gateway.snapshot().upstreams[0]
            .budget
            .status()
            .reserved
    }
}

/// A keeper that went on would reach the next simulation's vendor.
impl Drop for Simulation {
    fn drop(&mut self) {
        self.housekeeping.abort();
        self.gateway.snapshot().upstreams[0].lists.stop_keeping();
    }
}

impl Got {
    fn header(&self, name: &str) -> &str {
        self.headers
            .get(name)
            .map_or("", |value| value.to_str().unwrap())
    }

    #[track_caller]
    fn items(&self) -> Vec<Value> {
        assert_eq!(self.status, 200, "{:?}", self.body);
        serde_json::from_slice(&self.body).unwrap()
    }
}
