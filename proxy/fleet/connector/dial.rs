//! Opens a connection to a Redis server or a Sentinel, and asks a server for its role and era.

use super::state::TransientFailure;
use crate::config::{Fault, Secret};
use crate::digest::sha256;
use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisResult,
    TlsCertificates, Value,
};
use std::time::Duration;

/// The fields of INFO that make up the era. A restart changes `run_id`. A failover to another server and
/// back leaves that as it was, but changes `master_replid2`.
///
/// A promoted master also clears `master_replid2`, after `repl-backlog-ttl` without a replica. That begins
/// a new era although nothing was lost. Data that is put back by hand into a running Redis begins none.
const ERA_FIELDS: [&str; 2] = ["run_id", "master_replid2"];

pub struct RedisDialer {
    /// The contents of `store.ca_file`.
    pub roots: Option<Vec<u8>>,
}

impl RedisDialer {
    /// `timeout` holds for connecting, and then for each command.
    pub async fn connect(
        &self,
        info: ConnectionInfo,
        timeout: Duration,
    ) -> RedisResult<MultiplexedConnection> {
        let is_tls = matches!(info.addr(), ConnectionAddr::TcpTls { .. });
        let client = if is_tls && self.roots.is_some() {
            let certificates = TlsCertificates {
                client_tls: None,
                root_cert: self.roots.clone(),
            };
            Client::build_with_tls(info, certificates)?
        } else {
            Client::open(info)?
        };
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(timeout))
            .set_response_timeout(Some(timeout));
        client
            .get_multiplexed_async_connection_with_config(&config)
            .await
    }
}

/// `key` is the config key that a fault names. The fault does not quote the URL, which may hold a password.
pub fn parse_url(url: &Secret, key: &str) -> Result<ConnectionInfo, Fault> {
    let advice = "expected a URL such as redis://HOST:6379 or rediss://:PASSWORD@HOST:6380/0";
    let info = url.expose().into_connection_info();
    info.map_err(|_| Fault::at(key, advice))
}

/// Where ROLE is forbidden the answer is no, and a replica shows itself by refusing the first swap.
pub async fn is_replica(connection: &mut MultiplexedConnection) -> RedisResult<bool> {
    let role: RedisResult<Vec<Value>> = redis::cmd("ROLE").query_async(connection).await;
    match role {
        Ok(role) => Ok(role.first() != Some(&Value::BulkString(b"master".into()))),
        Err(error) if error.code().is_some() => Ok(false),
        Err(error) => Err(error),
    }
}

/// A hash of the server's [`ERA_FIELDS`]. `None` where INFO is forbidden.
pub async fn era_of(connection: &mut MultiplexedConnection) -> RedisResult<Option<u64>> {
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
    let is_era_field = |line: &&str| {
        line.split_once(':')
            .is_some_and(|(name, _)| ERA_FIELDS.contains(&name))
    };
    let ids: String = lines.filter(is_era_field).collect();
    if ids.is_empty() {
        return Ok(None);
    }
    Ok(sha256(ids.as_bytes())
        .first_chunk()
        .copied()
        .map(u64::from_be_bytes))
}
