//! Asks the Sentinels where the master is.
//!
//! It follows Sentinel's rules for clients: ask each in turn, starting with the one that was right last
//! time, and believe an answer only if that server's `ROLE` bears it out.
//!
//! The look-up is ours, and not that of the `redis` crate's `sentinel` feature, for three reasons:
//!
//! - The connector asks four times a second, to notice a failover while the old master still answers.
//!   The crate opens a new connection to the master for each look-up, only to check its role. We check
//!   the role when the address has changed, and on the very connection that will be used.
//! - The crate fails where the Redis user may run neither `ROLE` nor `INFO`. We go on.
//! - The crate's look-up takes no time limit of ours, and a silent Sentinel must cost only a part of the
//!   time for which commands wait.

use super::dial::{RedisDialer, parse_url};
use super::state::TIMEOUT;
use crate::config::{Fault, Secret};
use redis::{ConnectionAddr, ConnectionInfo};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub struct Sentinels {
    all: Vec<ConnectionInfo>,
    /// The index of the Sentinel that last named a true master.
    preferred: AtomicUsize,
}

impl Sentinels {
    pub fn new(urls: &[Secret]) -> Result<Sentinels, Fault> {
        let parsed = urls.iter().map(|url| parse_url(url, "sentinels"));
        Ok(Sentinels {
            all: parsed.collect::<Result<_, _>>()?,
            preferred: AtomicUsize::new(0),
        })
    }

    /// The indexes of the Sentinels, in the order in which to ask them. If there are no Sentinels there is
    /// still one index, which stands for the config.
    pub fn in_turn(&self) -> impl Iterator<Item = usize> + use<> {
        let first = self.preferred.load(Relaxed);
        let count = self.all.len().max(1);
        (0..count).map(move |step| (first + step) % count)
    }

    pub fn prefer(&self, index: usize) {
        self.preferred.store(index, Relaxed);
    }

    /// Where the Sentinel at `index` says that the master is, whose name is the host of `configured`.
    /// Without Sentinels, the master is at `configured` itself.
    pub async fn master_by(
        &self,
        index: usize,
        configured: &ConnectionAddr,
        dialer: &RedisDialer,
    ) -> Result<ConnectionAddr, String> {
        let mut address = configured.clone();
        let Some(sentinel) = self.all.get(index) else {
            return Ok(address);
        };
        let (ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. }) =
            &mut address
        else {
            return Ok(address);
        };
        let asking = async {
            let mut connection = dialer.connect(sentinel.clone(), TIMEOUT / 4).await?;
            redis::cmd("SENTINEL")
                .arg("get-master-addr-by-name")
                .arg(&*host)
                .query_async(&mut connection)
                .await
        };
        let named: Option<(String, u16)> = asking.await.map_err(|error| error.to_string())?;
        (*host, *port) = named.ok_or_else(|| format!("none is called `{host}`"))?;
        Ok(address)
    }
}
