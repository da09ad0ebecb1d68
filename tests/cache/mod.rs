//! Promise 4: a read that starts after a write has returned sees that write.
//!
//! Within that promise, the cache saves every vendor call that HTTP's rules or the config allow it to save.

mod invalidation;
mod keys;
mod rfc9111;
mod single_flight;
mod stale;
mod storing;
mod validators;

const TTL: &str = "cache.ttl = '1h'\ncache.invalidate = 'upstream'\n";
