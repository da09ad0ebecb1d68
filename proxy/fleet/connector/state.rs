//! Whether there is a connection to Redis, and whether commands wait for the next one.

use crate::clock::{self, Moment};
use crate::store::StoreError;
use redis::aio::MultiplexedConnection;
use redis::{ConnectionAddr, RedisError};
use std::time::Duration;

/// A Redis that is silent for this long counts as unreachable.
pub const TIMEOUT: Duration = Duration::from_secs(2);
/// How long commands wait for a Redis that is loading its data. After that it counts as unreachable.
pub const MAX_LOADING: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub enum ConnectionState {
    Open(OpenConnection),
    /// Commands wait for the next connection until this time.
    Reconnecting(StoreError, TransientFailure, Moment),
    /// Commands fail at once.
    Down(StoreError),
}

#[derive(Clone)]
pub struct OpenConnection {
    pub connection: MultiplexedConnection,
    /// Changes when the server may have lost writes that it had acknowledged.
    pub era: u64,
    pub address: ConnectionAddr,
    /// Differs for each connection.
    pub serial: u64,
}

/// A failure that is expected to pass.
#[derive(Clone, Copy, PartialEq)]
pub enum TransientFailure {
    Dropped,
    Loading,
}

impl TransientFailure {
    pub fn of(error: &RedisError) -> Option<TransientFailure> {
        // A pipeline's error holds those of its commands.
        let each = error.clone().into_server_errors();
        let is_loading = error.code() == Some("LOADING")
            || each.is_some_and(|each| each.iter().any(|(_, error)| error.code() == "LOADING"));
        if is_loading {
            return Some(TransientFailure::Loading);
        }
        let is_down = error.is_timeout() || error.is_connection_refusal();
        if error.is_connection_dropped() && !is_down {
            return Some(TransientFailure::Dropped);
        }
        None
    }

    /// How long commands wait for it to pass.
    fn patience(self) -> Duration {
        match self {
            TransientFailure::Dropped => TIMEOUT,
            TransientFailure::Loading => MAX_LOADING,
        }
    }
}

impl ConnectionState {
    /// Takes in that a command, or an attempt to connect, has failed.
    pub fn fail(&mut self, error: StoreError, transient: Option<TransientFailure>) {
        let is_drop = transient == Some(TransientFailure::Dropped);
        if is_drop && matches!(self, ConnectionState::Open(_)) {
            tracing::warn!(%error, "the connection to Redis was dropped");
        } else if !self.is_repeat(&error, transient) {
            tracing::error!(%error, "the store is unavailable");
        }
        *self = self.after(error, transient);
    }

    /// Whether the log has this failure already. A drop is worded in several ways, so its text is not compared.
    fn is_repeat(&self, error: &StoreError, transient: Option<TransientFailure>) -> bool {
        match self {
            ConnectionState::Open(_) => false,
            ConnectionState::Reconnecting(earlier, cause, _) => {
                transient == Some(*cause) || earlier.0 == error.0
            }
            ConnectionState::Down(earlier) => {
                transient == Some(TransientFailure::Dropped) || earlier.0 == error.0
            }
        }
    }

    fn after(&self, error: StoreError, transient: Option<TransientFailure>) -> ConnectionState {
        let Some(cause) = transient else {
            return ConnectionState::Down(error);
        };
        match self {
            // The same failure again does not make commands wait longer.
            ConnectionState::Reconnecting(_, earlier, until) if *earlier == cause => {
                ConnectionState::Reconnecting(error, cause, *until)
            }
            // A proxy in front of a Redis that is down takes each connection and drops it.
            ConnectionState::Down(_) if cause == TransientFailure::Dropped => {
                ConnectionState::Down(error)
            }
            _ => ConnectionState::Reconnecting(error, cause, clock::now() + cause.patience()),
        }
    }
}
