//! Keeps one connection to Redis's current master. While there is none, commands fail at once.

use crate::config::{self, Fault, Files, Secret};
use crate::digest::sha256;
use crate::store::StoreError;
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisResult,
};
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(2);

pub struct RedisConnector {
    target: ConnectionInfo,
    sentinels: Vec<ConnectionInfo>,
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
            sentinels: config
                .sentinels
                .iter()
                .map(|url| address(url, "sentinels"))
                .collect::<Result<_, _>>()?,
            roots: roots.map_err(|error| Fault::at("ca_file", error))?,
            state: Mutex::new(Err(StoreError("Redis has not been reached yet".into()))),
        })
    }

    pub fn current(&self) -> Result<OpenConnection, StoreError> {
        self.state.lock().clone()
    }

    /// Takes `open` out of use after it gave `error`.
    pub fn broke(&self, open: &OpenConnection, error: &redis::RedisError) -> StoreError {
        let error = StoreError(format!("Redis at {} failed ({error})", open.address));
        if self
            .current()
            .is_ok_and(|current| current.serial == open.serial)
        {
            self.set(Err(error.clone()));
        }
        error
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
        let current = self.current().ok();
        match (self.master().await, current) {
            (Ok(master), Some(open)) if master == open.address => {}
            (Err(_), Some(_)) => {}
            (Err(error), None) => self.set(Err(error)),
            (Ok(master), _) => {
                let opened = self.open(master.clone()).await;
                self.set(opened.map_err(|error| {
                    StoreError(format!("cannot reach Redis at {master} ({error})"))
                }));
            }
        }
    }

    async fn master(&self) -> Result<ConnectionAddr, StoreError> {
        let mut address = self.target.addr().clone();
        let (ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. }) =
            &mut address
        else {
            return Ok(address);
        };
        if self.sentinels.is_empty() {
            return Ok(address);
        }
        let ask = redis::cmd("SENTINEL")
            .arg("get-master-addr-by-name")
            .arg(&*host)
            .clone();
        let mut cause = String::new();
        for sentinel in &self.sentinels {
            let answer = async {
                ask.query_async(&mut self.connect(sentinel.clone(), TIMEOUT / 4).await?)
                    .await
            };
            match answer.await {
                Ok(Some(master)) => {
                    (*host, *port) = master;
                    return Ok(address);
                }
                Ok(None) => cause = format!("none is called `{host}`"),
                Err(error) => cause = error.to_string(),
            }
        }
        Err(StoreError(format!("no Sentinel names a master ({cause})")))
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

    async fn open(&self, address: ConnectionAddr) -> RedisResult<OpenConnection> {
        let mut connection = self
            .connect(self.target.clone().set_addr(address.clone()), TIMEOUT)
            .await?;
        redis::cmd("PING").exec_async(&mut connection).await?;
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
        Ok(OpenConnection {
            connection,
            era,
            address,
            serial,
        })
    }
}
