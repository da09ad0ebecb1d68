//! Keeps a connection to Redis's current master.
//!
//! While there is no connection, commands fail at once. There are two exceptions, in which they wait for the
//! next connection and are sent again: the last connection was dropped while Redis may well be up, or Redis
//! has said that it is loading its data.
//!
//! Several commands can fail on one connection, and some may report that only after a new connection is open.
//! So each connection has a serial number, and a failure takes only its own connection out of use.
//!
//! | File | Job |
//! |---|---|
//! | `state` | Whether there is a connection, and whether commands wait for the next |
//! | `dial` | Opens a connection, and asks a server for its role and era |
//! | `sentinel` | Asks the Sentinels where the master is |

mod dial;
mod sentinel;
mod state;

pub use state::TIMEOUT;

use crate::clock::{self, Moment};
use crate::config::{self, Fault, Faults, Files};
use crate::store::{StoreError, StoredClock, StoredValue};
use dial::{RedisDialer, era_of, is_replica, parse_url};
use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{Cmd, ConnectionAddr, ConnectionInfo, RedisResult};
use sentinel::Sentinels;
use state::{ConnectionState, MAX_LOADING, OpenConnection, TransientFailure};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Notify;

/// How often a command that waits for a connection looks for one.
const POLL: Duration = Duration::from_millis(10);
/// How often the connection is checked, unless it breaks.
const CHECK_EVERY: Duration = Duration::from_millis(250);
/// How many dropped connections one command outlives.
const MAX_DROPS: u32 = 8;

pub struct RedisConnector {
    /// From `store.redis_url`. With Sentinels, its host is the master's name.
    target: ConnectionInfo,
    probe_key: String,
    sentinels: Sentinels,
    dialer: RedisDialer,
    state: Mutex<ConnectionState>,
    has_broken: Arc<Notify>,
}

/// A time to live as Redis takes it.
pub fn millis(span: Duration) -> u64 {
    (clock::micros(span) / 1000).max(1)
}

impl RedisConnector {
    pub fn new(config: &config::Store, files: &mut Files) -> Result<RedisConnector, Faults> {
        let mut faults = Faults::default();
        let target = faults.record(parse_url(&config.redis_url, "redis_url"));
        let sentinels = faults.record(Sentinels::new(&config.sentinels));
        let mut roots = None;
        if let Some(path) = &config.ca_file {
            let pem = files.read_pem(path);
            roots = faults.record(pem.map_err(|error| Fault::at("ca_file", error)));
        }
        let (mut target, sentinels) = faults.or_value(target.zip(sentinels))?;
        if let Some(password) = &config.password {
            let settings = target
                .redis_settings()
                .clone()
                .set_password(password.expose());
            target = target.set_redis_settings(settings);
        }
        Ok(RedisConnector {
            target,
            probe_key: format!("{}clock", config.prefix),
            sentinels,
            dialer: RedisDialer { roots },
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
            let state = self.state.lock().clone();
            match state {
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

    /// Sends a command, and sends it again after a transient failure. Redis may have carried the command out
    /// before the connection was dropped, so it must be safe to repeat.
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

    /// Sends `read` together with `TIME`. Returns the answer, and a record that has Redis's time and era but
    /// no value.
    pub async fn read_with_time(
        &self,
        read: Cmd,
    ) -> Result<(Option<Vec<u8>>, StoredValue), StoreError> {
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
            let record = StoredValue {
                clock,
                now,
                era: open.era,
                ..StoredValue::default()
            };
            Ok((bytes, record))
        });
        running.await
    }

    /// Takes `open` out of use after it gave `error`, unless Redis has only refused that one command.
    fn note_failure(&self, open: &OpenConnection, error: &redis::RedisError) -> StoreError {
        let failure = StoreError(format!("Redis at {} failed ({error})", open.address));
        let transient = TransientFailure::of(error);
        let is_no_master = matches!(error.code(), Some("READONLY" | "MASTERDOWN"));
        let is_command_error = error.code().is_some() && !is_no_master;
        if is_command_error && transient.is_none() {
            return failure;
        }
        let mut state = self.state.lock();
        if matches!(&*state, ConnectionState::Open(current) if current.serial == open.serial) {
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

    /// Connects if there is no connection, if the Sentinels name another master, or if the server has
    /// been a replica meanwhile.
    pub async fn maintain(&self) {
        let current = self.check_current().await;
        let mut transient = None;
        // The first is reported. What a server has answered says more than a Sentinel's silence.
        let mut causes = Vec::new();
        for sentinel in self.sentinels.in_turn() {
            let asking = self
                .sentinels
                .master_by(sentinel, self.target.addr(), &self.dialer);
            let master = match asking.await {
                Ok(master) => master,
                Err(cause) => {
                    causes.push(format!("no Sentinel names a master ({cause})"));
                    continue;
                }
            };
            if current.as_ref() == Some(&master) {
                self.sentinels.prefer(sentinel);
                return;
            }
            match self.open(master.clone()).await {
                Ok(Some(open)) => {
                    self.sentinels.prefer(sentinel);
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

    /// The address of the open connection, if that still answers and its era is the same.
    async fn check_current(&self) -> Option<ConnectionAddr> {
        let mut open = self.current().ok()?;
        let is_info_forbidden = open.era == open.serial;
        let era = if is_info_forbidden {
            self.probe(&mut open.connection).await.map(|()| None)
        } else {
            era_of(&mut open.connection).await
        };
        match era {
            Ok(Some(era)) if era != open.era => None,
            Ok(_) => Some(open.address),
            Err(error) => {
                self.note_failure(&open, &error);
                None
            }
        }
    }

    /// A further connection to the same server as `open`, whose commands have no time limit of their own. The
    /// `idle` connection is used again only if it still answers, since a NAT may have forgotten it.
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
        let mut connection = self.connect_to(&open.address).await?;
        connection.set_response_timeout(Duration::from_secs(3600));
        Ok(connection)
    }

    /// Checks that the server serves data. Some versions answer PING while they load, but none answers a
    /// read.
    async fn probe(&self, connection: &mut MultiplexedConnection) -> RedisResult<()> {
        Cmd::get(&self.probe_key).exec_async(connection).await
    }

    async fn connect_to(&self, address: &ConnectionAddr) -> RedisResult<MultiplexedConnection> {
        let info = self.target.clone().set_addr(address.clone());
        self.dialer.connect(info, TIMEOUT).await
    }

    /// `None` if the server is a replica.
    async fn open(&self, address: ConnectionAddr) -> RedisResult<Option<OpenConnection>> {
        let mut connection = self.connect_to(&address).await?;
        if is_replica(&mut connection).await? {
            return Ok(None);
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
