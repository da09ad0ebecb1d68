//! Replicas that share a real Redis.

use super::redis::{RedisServer, free_port};
use super::{Gateway, Kind, Limit, Vendor, Windows, vendor};
use futures_util::future::join_all;

/// The `[store]` table that reaches `url`. `more` continues the table.
pub fn store(url: &str, more: &str) -> String {
    format!("\n[store]\nredis_url = '{url}'\nsecret = 'sixteen characters'\n{more}\n")
}

/// Three replicas with the same config.
pub async fn replicas(config: &str) -> Vec<Gateway> {
    join_all((0..3).map(|_| Gateway::start(config))).await
}

/// A Redis and three replicas that share it. `more` continues the `[store]` table.
pub async fn fleet(table: &str, more: &str) -> (RedisServer, Vec<Gateway>) {
    let redis = RedisServer::start(free_port(), "").await;
    let gateways = replicas(&(table.to_owned() + &store(&redis.url(), more))).await;
    (redis, gateways)
}

/// Sends one command to Redis. Returns `None` if Redis is down or refuses the command.
pub async fn command<T: ::redis::FromRedisValue>(
    server: &RedisServer,
    words: &[&str],
) -> Option<T> {
    let mut connection = ::redis::Client::open(server.url())
        .unwrap()
        .get_multiplexed_async_connection()
        .await
        .ok()?;
    ::redis::cmd(words[0])
        .arg(&words[1..])
        .query_async(&mut connection)
        .await
        .ok()
}

/// 42 with its real limits, in rolling windows, which are the least forgiving.
pub fn intra() -> (Vendor, String) {
    let vendor = vendor(Kind::Intra);
    vendor.world().limits = vec![Limit::new(2, 1, Windows::Rolling)];
    let table = format!(
        "[upstreams.up]\n{}budget = {{ limits = ['2/s', '1200/h'], guard = '2s' }}\n",
        vendor.upstream_table()
    );
    (vendor, table)
}
