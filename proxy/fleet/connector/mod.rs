//! Keeps a connection to Redis's current master.
//!
//! While there is none, commands fail at once. There are two exceptions, in which they wait for the next
//! connection and are sent again: the last one was dropped while Redis may well be up, or Redis has said
//! that it is loading its data.

use crate::clock::{self, Moment};
use crate::config::{self, Fault, Files, Secret};
use crate::digest::sha256;
use crate::store::{Record, StoreError, StoredClock};
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, IntoConnectionInfo,
    RedisResult,
};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::Notify;

pub const TIMEOUT: Duration = Duration::from_secs(2);

/// How long commands wait for a Redis that is loading its data. After that it counts as unreachable.
const MAX_LOADING: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(10);
/// How often a connection is looked after, unless it breaks.
const CHECK_EVERY: Duration = Duration::from_millis(250);
/// How many dropped connections one command outlives.
const MAX_DROPS: u32 = 8;

pub struct RedisConnector {
    target: ConnectionInfo,
    probe_key: String,
    sentinels: Vec<ConnectionInfo>,
    /// The Sentinel that last named a true master, which is asked first.
    preferred: AtomicUsize,

    roots: Option<Vec<u8>>,
    state: Mutex<ConnectionState>,
    has_broken: Arc<Notify>,
}

#[derive(Clone)]
enum ConnectionState {
    Open(OpenConnection),
    /// Commands wait for the next connection until this time.
    Reconnecting(StoreError, TransientFailure, Moment),
    Down(StoreError),
}

/// A failure that is expected to pass.
#[derive(Clone, Copy, PartialEq)]
pub enum TransientFailure {
    Dropped,
    Loading,
}

#[derive(Clone)]
pub struct OpenConnection {
    pub connection: MultiplexedConnection,
    /// Changes when the server may have lost writes that it had acknowledged.
    pub era: u64,
    address: ConnectionAddr,
    /// Differs for each connection.
    pub serial: u64,
}

impl TransientFailure {
    pub fn of(error: &redis::RedisError) -> Option<TransientFailure> {
        // A pipeline's error holds those of its commands.
        let each = error.clone().into_server_errors();
        let is_loading = error.code() == Some("LOADING")
            || each.is_some_and(|each| each.iter().any(|(_, error)| error.code() == "LOADING"));
        if is_loading {
            return Some(TransientFailure::Loading);
        }
        let is_down = error.is_timeout() || error.is_connection_refusal();
        (error.is_connection_dropped() && !is_down).then_some(TransientFailure::Dropped)
    }

    fn patience(self) -> Duration {
        match self {
            TransientFailure::Dropped => TIMEOUT,
            TransientFailure::Loading => MAX_LOADING,
        }
    }
}

/// `None` where INFO is forbidden. A restart changes `run_id`. A failover to another server and back
/// leaves that as it was, but changes `master_replid2`.
async fn era_of(connection: &mut MultiplexedConnection) -> RedisResult<Option<u64>> {
    let mut asking = redis::pipe();
    asking
        .cmd("INFO")
        .arg("server")
        .cmd("INFO")
        .arg("replication");
    let sections: Vec<String> = match asking.query_async(connection).await {
        Err(error) if error.is_io_error() || TransientFailure::of(&error).is_some() => {
            return Err(error);
        }
        outcome => outcome.unwrap_or_default(),
    };
    let lines = sections.iter().flat_map(|section| section.lines());
    let ids: String = lines
        .filter(|line| matches!(line.split(':').next(), Some("run_id" | "master_replid2")))
        .collect();
    if ids.is_empty() {
        return Ok(None);
    }
    Ok(sha256(ids.as_bytes())
        .first_chunk()
        .copied()
        .map(u64::from_be_bytes))
}

/// A time to live as Redis takes it.
pub fn millis(span: Duration) -> u64 {
    (clock::micros(span) / 1000).max(1)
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

impl ConnectionState {
    fn fail(&mut self, error: StoreError, transient: Option<TransientFailure>) {
        let now = clock::now();
        let next = match (&*self, transient) {
            (ConnectionState::Reconnecting(_, before, until), Some(transient))
                if *before == transient =>
            {
                ConnectionState::Reconnecting(error.clone(), transient, *until)
            }
            // A proxy in front of a Redis that is down takes each connection and drops it.
            (ConnectionState::Down(_), Some(TransientFailure::Dropped)) | (_, None) => {
                ConnectionState::Down(error.clone())
            }
            (_, Some(transient)) => {
                ConnectionState::Reconnecting(error.clone(), transient, now + transient.patience())
            }
        };
        match (&*self, transient) {
            (ConnectionState::Open(_), Some(TransientFailure::Dropped)) => {
                tracing::warn!(%error, "the connection to Redis was dropped")
            }
            // One drop is worded in several ways.
            (ConnectionState::Down(_), Some(TransientFailure::Dropped)) => {}
            (ConnectionState::Reconnecting(_, before, _), Some(transient))
                if *before == transient => {}
            (ConnectionState::Reconnecting(before, ..) | ConnectionState::Down(before), _)
                if before.0 == error.0 => {}
            _ => tracing::error!(%error, "the store is unavailable"),
        }
        *self = next;
    }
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

            roots: roots.map_err(|error| Fault::at("ca_file", error))?,
            state: Mutex::new(ConnectionState::Down(StoreError(
                "Redis has not been reached yet".into(),
            ))),
            has_broken: Arc::default(),
        })
    }

    pub fn current(&self) -> Result<OpenConnection, StoreError> {
        match &*self.state.lock() {
            ConnectionState::Open(open) => Ok(open.clone()),
            ConnectionState::Reconnecting(error, ..) | ConnectionState::Down(error) => {
                Err(error.clone())
            }
        }
    }

    /// As `current`, but waits for a connection that is expected soon.
    pub async fn when_open(&self) -> Result<OpenConnection, StoreError> {
        loop {
            let link = self.state.lock().clone();
            match link {
                ConnectionState::Open(open) => return Ok(open),
                ConnectionState::Reconnecting(_, _, until) if clock::now() < until => {
                    tokio::time::sleep(POLL).await
                }
                ConnectionState::Reconnecting(error, ..) | ConnectionState::Down(error) => {
                    return Err(error);
                }
            }
        }
    }

    /// Sends a command, and sends it again after a hitch. A dropped connection may have carried it
    /// out, so it must be safe to repeat.
    pub async fn run<T, F>(
        &self,
        mut command: impl FnMut(OpenConnection) -> F,
    ) -> Result<T, StoreError>
    where
        F: Future<Output = RedisResult<T>>,
    {
        let mut drops = 0;
        let loading_until = clock::now() + MAX_LOADING;
        loop {
            let open = self.when_open().await?;
            let error = match command(open.clone()).await {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            let failure = self.note_failure(&open, &error);
            match TransientFailure::of(&error) {
                Some(TransientFailure::Dropped) if drops < MAX_DROPS => drops += 1,
                Some(TransientFailure::Loading) if clock::now() < loading_until => {}
                _ => return Err(failure),
            }
        }
    }

    /// Sends `read`, and returns its answer with a record that has all but a value.
    pub async fn read_with_time(&self, read: Cmd) -> Result<(Option<Vec<u8>>, Record), StoreError> {
        let mut reading = redis::pipe();
        reading.add_command(read).cmd("TIME");
        let reading = &reading;
        let running = self.run(|mut open| async move {
            let asked = clock::now();
            let (bytes, (secs, micros)) = reading.query_async(&mut open.connection).await?;
            let now = Moment::from_secs(secs) + Duration::from_micros(micros);
            let clock = StoredClock {
                least: now.offset_from(clock::now()),
                most: now.offset_from(asked),
            };
            Ok((
                bytes,
                Record {
                    clock,
                    now,
                    era: open.era,
                    ..Record::default()
                },
            ))
        });
        running.await
    }

    /// Takes `open` out of use after it gave `error`, unless Redis has only refused that one command.
    fn note_failure(&self, open: &OpenConnection, error: &redis::RedisError) -> StoreError {
        let failure = StoreError(format!("Redis at {} failed ({error})", open.address));
        let transient = TransientFailure::of(error);
        let is_no_master = matches!(error.code(), Some("READONLY" | "MASTERDOWN"));
        let is_refusal = error.code().is_some() && transient.is_none() && !is_no_master;
        let mut state = self.state.lock();
        if !is_refusal
            && matches!(&*state, ConnectionState::Open(current) if current.serial == open.serial)
        {
            state.fail(failure.clone(), transient);
            self.has_broken.notify_one();
        }
        failure
    }

    /// Returns when it is time to call [`RedisConnector::maintain`] again.
    pub fn until_next_check(&self) -> impl Future<Output = ()> + use<> {
        let has_broken = self.has_broken.clone();
        let is_reconnecting = matches!(*self.state.lock(), ConnectionState::Reconnecting(_, _, until) if clock::now() < until);
        let pause = if is_reconnecting {
            POLL * 5
        } else {
            CHECK_EVERY
        };
        async move {
            let _ = tokio::time::timeout(pause, has_broken.notified()).await;
        }
    }

    /// Connects if there is no connection, if the Sentinels now name another master, or if the server
    /// has been a replica meanwhile.
    pub async fn maintain(&self) {
        let mut current = None;
        if let Ok(mut open) = self.current() {
            let is_info_forbidden = open.era == open.serial;
            let era = if is_info_forbidden {
                self.probe(&mut open.connection).await.map(|()| None)
            } else {
                era_of(&mut open.connection).await
            };
            match era {
                Ok(era) if era.is_none_or(|era| era == open.era) => current = Some(open.address),
                Ok(_) => {}
                Err(error) => drop(self.note_failure(&open, &error)),
            }
        }
        let mut transient = None;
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
                    tracing::info!(address = %open.address, "connected to Redis");
                    *self.state.lock() = ConnectionState::Open(open);
                    return;
                }
                Ok(None) => {
                    causes.insert(0, format!("Redis at {master} is a replica, not a master"))
                }
                Err(error) => {
                    transient = transient.or(TransientFailure::of(&error));
                    causes.insert(0, format!("cannot reach Redis at {master} ({error})"));
                }
            }
        }
        // A connection that works is kept while the Sentinels know of nothing better.
        if current.is_none() {
            let failure = StoreError(causes.into_iter().next().unwrap_or_default());
            self.state.lock().fail(failure, transient);
        }
    }

    /// A further connection to the same server, whose commands have no time limit of their own. It is
    /// `idle` if that still answers: a NAT may have forgotten it without a word.
    pub async fn bulk_connection(
        &self,
        open: &OpenConnection,
        idle: Option<MultiplexedConnection>,
    ) -> RedisResult<MultiplexedConnection> {
        if let Some(mut idle) = idle
            && let Ok(Ok(())) = tokio::time::timeout(TIMEOUT / 2, self.probe(&mut idle)).await
        {
            return Ok(idle);
        }
        let mut connection = self
            .connect(self.target.clone().set_addr(open.address.clone()), TIMEOUT)
            .await?;
        connection.set_response_timeout(Duration::from_secs(3600));
        Ok(connection)
    }

    /// Some versions answer PING while they load, but none answers a read.
    async fn probe(&self, connection: &mut MultiplexedConnection) -> RedisResult<()> {
        Cmd::get(&self.probe_key).exec_async(connection).await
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
        self.probe(&mut connection).await?;
        let serial = fastrand::u64(1..);
        // Where INFO is forbidden, every new connection has to count as a new server.
        let era = era_of(&mut connection).await?.unwrap_or(serial);
        Ok(Some(OpenConnection {
            connection,
            era,
            address,
            serial,
        }))
    }
}
