//! Stand-ins for the three vendors, for `demo` and the tests.
//!
//! They are as strict as the real ones, and share no code with the gateway, not even its HTTP
//! library, so that they can catch its mistakes. The tests compile this folder on its own.
#![allow(clippy::disallowed_methods)]

mod exchange;
mod firewall;
mod firewall_cli;
mod intra;
mod limits;
mod okta;
mod okta_pam;
mod serve;
#[allow(dead_code, reason = "only the demo signs users in")]
pub mod sign_in;
mod vendors;
pub mod world;

pub use exchange::{Answer, Asked};
#[allow(
    unused_imports,
    reason = "only tests and benchmarks look into the lists"
)]
pub use intra::{listed, seats, shown};
pub use intra::{member, timestamp};
#[allow(unused_imports, reason = "only the tests set limits of their own")]
pub use limits::{Limit, Windows};
pub use serve::Identity;
pub use world::{Kind, World};

use parking_lot::{Mutex, MutexGuard};
use std::sync::Arc;

/// Serves on a free loopback port until it is dropped.
pub struct Vendor {
    pub url: String,
    /// The SHA-256 of its certificate, if it speaks TLS.
    pub pin: Option<String>,
    world: Arc<Mutex<World>>,
    task: tokio::task::JoinHandle<()>,
}

impl Vendor {
    pub fn start(kind: Kind) -> std::io::Result<Vendor> {
        Vendor::start_as(
            kind,
            (kind == Kind::Firewall)
                .then(Identity::self_signed)
                .transpose()?,
        )
    }

    /// Okta Privileged Access, which logs in, pages and limits as [`Kind::Okta`] does.
    pub fn start_privileged_access() -> std::io::Result<Vendor> {
        let vendor = Vendor::start(Kind::Okta)?;
        vendor.world().is_privileged_access = true;
        vendor.world().lists = okta_pam::lists();
        Ok(vendor)
    }

    pub fn start_as(kind: Kind, identity: Option<Identity>) -> std::io::Result<Vendor> {
        let socket = tokio::net::TcpSocket::new_v4()?;
        socket.bind(([127, 0, 0, 1], 0).into())?;
        // With the usual backlog of 128, the kernel makes a burst of connections wait a second.
        let listener = socket.listen(4096)?;
        let url = format!(
            "{}://{}",
            if identity.is_some() { "https" } else { "http" },
            listener.local_addr()?
        );
        let world = Arc::new(Mutex::new(vendors::world_of(kind, url.clone())));
        let (pin, acceptor) = identity.map(Identity::into_parts).transpose()?.unzip();
        let task = tokio::spawn(serve::accept(listener, acceptor, world.clone()));
        Ok(Vendor {
            url,
            pin,
            world,
            task,
        })
    }

    #[allow(dead_code, reason = "only simulations do without sockets")]
    pub fn connect_in_memory(&self) -> tokio::io::DuplexStream {
        let (near, far) = tokio::io::duplex(1 << 20);
        tokio::spawn(serve::connection(far, self.world.clone()));
        near
    }

    pub fn world(&self) -> MutexGuard<'_, World> {
        self.world.lock()
    }

    /// The keys of an `[upstreams.*]` table that reaches this stand-in.
    pub fn upstream_table(&self) -> String {
        let world = self.world();
        let id = world::ACCOUNT;
        let secret = world.secrets.first().map_or("", String::as_str);
        let okta = if world.is_privileged_access {
            "okta-pam"
        } else {
            "okta-asa"
        };
        let login = match world.kind {
            Kind::Intra => format!(
                "preset = \"42\"\nauth.client_id = \"{id}\"\nauth.client_secret = \"{secret}\""
            ),
            Kind::Okta => format!(
                "preset = \"{okta}\"\nauth.team = \"example\"\nauth.key_id = \"{id}\"\nauth.key_secret = \"{secret}\""
            ),
            Kind::Firewall => format!(
                "preset = \"cisco-asa\"\nauth.username = \"{id}\"\nauth.password = \"{secret}\""
            ),
        };
        let pin = self
            .pin
            .as_ref()
            .map(|pin| format!("tls.pin_sha256 = \"{pin}\"\n"))
            .unwrap_or_default();
        format!("{login}\nurl = \"{}\"\n{pin}", self.url)
    }
}

impl Drop for Vendor {
    fn drop(&mut self) {
        self.task.abort();
    }
}
