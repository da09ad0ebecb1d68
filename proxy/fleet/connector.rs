//! Keeps one connection to Redis's current master. While there is none, commands fail at once,
//! unless Redis has said that it is loading its data.

use crate::clock::{self, Moment};
use crate::config::{self, Fault, Files, Secret};
use crate::digest::sha256;
use crate::store::StoreError;
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisResult,
};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(2);

/// How long commands wait for a Redis that is loading its data. After that it counts as unreachable.
const MAX_LOADING: Duration = Duration::from_secs(10);
const LOADING_POLL: Duration = Duration::from_millis(50);

pub struct RedisConnector {
    target: ConnectionInfo,
    probe_key: String,
    sentinels: Vec<ConnectionInfo>,
    /// The Sentinel that last named a true master, which is asked first.
    preferred: AtomicUsize,
    /// Since when Redis has answered only `LOADING`.
    loading_since: Mutex<Option<Moment>>,
    roots: Option<Vec<u8>>,
    state: Mutex<Result<OpenConnection, StoreError>>,
}

#[derive(Clone)]
pub struct OpenConnection {
    pub connection: MultiplexedConnection,
    pub era: u64,
    address: ConnectionAddr,
    serial: u64,
}

pub fn is_loading(error: &redis::RedisError) -> bool {
    // A pipeline's error holds those of its commands.
    let each = error.clone().into_server_errors();
    error.code() == Some("LOADING")
        || each.is_some_and(|each| each.iter().any(|(_, error)| error.code() == "LOADING"))
}

fn address(url: &Secret, key: &str) -> Result<ConnectionInfo, Fault> {
    let info = url.expose().into_connection_info();
    info.map_err(|_| {
        Fault::at(
            key,
            "expected a URL such as redis://HOST:6379 or rediss://:PASSWORD@HOST:6380/0",
        )
    })
}

impl RedisConnector {
    pub fn new(config: &config::Store, files: &mut Files) -> Result<RedisConnector, Fault> {
        let mut target = address(&config.redis_url, "redis_url")?;
        if let Some(password) = &config.password {
            let settings = target
                .redis_settings()
                .clone()
                .set_password(password.expose());
            target = target.set_redis_settings(settings);
        }
        let roots = config
            .ca_file
            .as_ref()
            .map(|path| files.read_pem(path))
            .transpose();
        Ok(RedisConnector {
            target,
            probe_key: format!("{}clock", config.prefix),
            sentinels: config
                .sentinels
                .iter()
                .map(|url| address(url, "sentinels"))
                .collect::<Result<_, _>>()?,
            preferred: AtomicUsize::new(0),
            loading_since: Mutex::default(),
            roots: roots.map_err(|error| Fault::at("ca_file", error))?,
            state: Mutex::new(Err(StoreError("Redis has not been reached yet".into()))),
        })
    }

    pub fn current(&self) -> Result<OpenConnection, StoreError> {
        self.state.lock().clone()
    }

    /// As `current`, but waits while Redis is loading its data.
    pub async fn when_loaded(&self) -> Result<OpenConnection, StoreError> {
        loop {
            // Read first, as it is cleared only after a new connection is in place.
            let loading_since = *self.loading_since.lock();
            let current = self.current();
            let may_wait = loading_since
                .max(*self.loading_since.lock())
                .is_some_and(|since| clock::now() < since + MAX_LOADING);
            if current.is_ok() || !may_wait {
                return current;
            }
            tokio::time::sleep(LOADING_POLL).await;
        }
    }

    fn note_loading(&self, is_loading: bool) {
        let mut since = self.loading_since.lock();
        *since = is_loading.then(|| since.unwrap_or_else(clock::now));
    }

    /// Takes `open` out of use after it gave `error`.
    pub fn broke(&self, open: &OpenConnection, error: &redis::RedisError) -> StoreError {
        let failure = StoreError(format!("Redis at {} failed ({error})", open.address));
        if self
            .current()
            .is_ok_and(|current| current.serial == open.serial)
        {
            self.note_loading(is_loading(error));
            self.set(Err(failure.clone()));
        }
        failure
    }

    fn set(&self, next: Result<OpenConnection, StoreError>) {
        let mut state = self.state.lock();
        match (&*state, &next) {
            (_, Ok(open)) => tracing::info!(address = %open.address, "connected to Redis"),
            (Err(before), Err(error)) if before.0 == error.0 => {}
            (_, Err(error)) => tracing::error!(%error, "the store is unavailable"),
        }
        *state = next;
    }

    /// Connects if there is no connection, or if the Sentinels now name another master.
    pub async fn reconnect(&self) {
        let current = self.current().ok().map(|open| open.address);
        let mut is_loading = false;
        let mut causes = Vec::new();
        let first = self.preferred.load(Relaxed);
        let count = self.sentinels.len().max(1);
        // Sentinel's rules for clients: ask each in turn, and believe one only if `ROLE` bears it out.
        for at in (0..count).map(|step| (first + step) % count) {
            let master = match self.master_by(self.sentinels.get(at)).await {
                Ok(master) if Some(&master) == current.as_ref() => {
                    return self.preferred.store(at, Relaxed);
                }
                Ok(master) => master,
                Err(cause) => {
                    causes.push(format!("no Sentinel names a master ({cause})"));
                    continue;
                }
            };
            match self.open(master.clone()).await {
                Ok(Some(open)) => {
                    self.preferred.store(at, Relaxed);
                    self.set(Ok(open));
                    return self.note_loading(false);
                }
                Ok(None) => {
                    causes.insert(0, format!("Redis at {master} is a replica, not a master"))
                }
                Err(error) => {
                    is_loading |= self::is_loading(&error);
                    causes.insert(0, format!("cannot reach Redis at {master} ({error})"));
                }
            }
        }
        // A connection that works is kept while the Sentinels know of nothing better.
        if current.is_none() {
            self.note_loading(is_loading);
            self.set(Err(StoreError(
                causes.into_iter().next().unwrap_or_default(),
            )));
        }
    }

    /// Without a Sentinel, the configured address.
    async fn master_by(&self, sentinel: Option<&ConnectionInfo>) -> Result<ConnectionAddr, String> {
        let mut address = self.target.addr().clone();
        let (
            Some(sentinel),
            ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. },
        ) = (sentinel, &mut address)
        else {
            return Ok(address);
        };
        let asking = async {
            let mut connection = self.connect(sentinel.clone(), TIMEOUT / 4).await?;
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

    async fn connect(
        &self,
        info: ConnectionInfo,
        timeout: Duration,
    ) -> RedisResult<MultiplexedConnection> {
        let client = match (&self.roots, info.addr()) {
            (Some(roots), ConnectionAddr::TcpTls { .. }) => Client::build_with_tls(
                info,
                redis::TlsCertificates {
                    client_tls: None,
                    root_cert: Some(roots.clone()),
                },
            )?,
            _ => Client::open(info)?,
        };
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(timeout))
            .set_response_timeout(Some(timeout));
        client
            .get_multiplexed_async_connection_with_config(&config)
            .await
    }

    /// `None` if the server is a replica.
    async fn open(&self, address: ConnectionAddr) -> RedisResult<Option<OpenConnection>> {
        let mut connection = self
            .connect(self.target.clone().set_addr(address.clone()), TIMEOUT)
            .await?;
        match redis::cmd("ROLE")
            .query_async::<Vec<redis::Value>>(&mut connection)
            .await
        {
            Ok(role) if role.first() != Some(&redis::Value::BulkString(b"master".into())) => {
                return Ok(None);
            }
            // Where ROLE is forbidden, a replica shows itself by refusing the first swap.
            Err(error) if error.code().is_none() => return Err(error),
            _ => {}
        }
        // Some versions answer PING while they load, but none answers a read.
        redis::cmd("GET")
            .arg(&self.probe_key)
            .exec_async(&mut connection)
            .await?;
        let serial = fastrand::u64(1..);
        // Where INFO is forbidden, every new connection has to count as a new server.
        let info: String = redis::cmd("INFO")
            .arg("server")
            .query_async(&mut connection)
            .await
            .unwrap_or_default();
        let run = info
            .lines()
            .find(|line| line.starts_with("run_id:"))
            .map(|line| sha256(line.as_bytes()));
        let era = run
            .and_then(|hash| hash.first_chunk().copied())
            .map_or(serial, u64::from_be_bytes);
        Ok(Some(OpenConnection {
            connection,
            era,
            address,
            serial,
        }))
    }
}
