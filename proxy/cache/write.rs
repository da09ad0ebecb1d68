//! Sends a write on, and outdates what it may have changed.
//!
//! A write that the vendor may have carried out outdates the cache before its caller gets the response, also
//! when the call failed or timed out. If the vendor carries a write out after the gateway has timed out on
//! it, that shows only when the entry expires.

use super::invalidation_store::InvalidationStore;
use super::invalidations::{Outdated, caller_mark};
use crate::budget::QueuePlace;
use crate::config::{self, Rules, Scope};
use crate::context::RequestContext;
use crate::message::path::NormalizedPath;
use crate::message::{Call, Reply, fields, link, query};
use crate::problem::Problem;
use crate::session::Session;
use crate::transport::Origin;
use futures_util::future::BoxFuture;
use http::{HeaderName, header};
use std::sync::Arc;
use std::time::Duration;

/// A write's reply is read up to here before the cache is outdated, as the vendor may still be at work until it ends.
const WRITE_REPLY: usize = 1 << 20;

/// A request that may change something at the vendor.
pub struct Write<'a> {
    pub call: &'a Call,
    pub path: &'a NormalizedPath<'a>,
    pub rules: &'a Rules,
    pub context: &'a Arc<RequestContext>,
}

/// What a write needs of its upstream.
pub struct Writer<'a> {
    pub session: &'a Arc<Session>,
    pub writes: &'a dyn InvalidationStore,
    pub config: &'a config::Upstream,
    pub origin: &'a Origin,
}

impl Writer<'_> {
    /// `note` runs before the write is sent and when it is over, with how much longer the write may take.
    pub async fn send<'a>(
        &self,
        write: &Write<'_>,
        note: impl Fn(Duration) -> BoxFuture<'a, ()> + Sync,
    ) -> Result<Reply, Problem> {
        let max_wait = write.rules.max_wait;
        let timeout = self.config.timeout.0;
        let mut reply = Err(Problem::caller_gone());
        let writing = async {
            note(max_wait + timeout).await;
            let place = QueuePlace::new(write.context, max_wait);
            reply = self
                .session
                .send(write.call, place, &|_, _| WRITE_REPLY)
                .await;
            note(Duration::ZERO).await;
            if !write.context.cost().wrote {
                return None;
            }
            let outdated = self.outdated_by(write, reply.as_ref().ok());
            let outdates = match outdated {
                None => "nothing",
                Some(Outdated::Everything) => "the upstream",
                Some(_) => "some paths",
            };
            tracing::debug!(id = write.context.id(), outdates, "the write is over");
            outdated
        };
        self.writes.around(timeout, Box::pin(writing)).await?;
        reply
    }

    /// What a write that was sent may have changed. `reply` is `None` if the call failed.
    fn outdated_by(&self, write: &Write, reply: Option<&Reply>) -> Option<Outdated> {
        let own_path = write.path.as_str().to_owned();
        let has_ttl = || write.rules.ttl.is_some() || self.config.has_ttl();
        match reply.map(|reply| reply.status.as_u16()) {
            // The vendor refused the write before it looked at it.
            Some(401 | 403 | 405 | 429) => return None,
            // A vendor that sets its own lifetimes is trusted to have changed nothing when it refuses.
            Some(400..500) if !has_ttl() => return None,
            Some(404) => return Some(Outdated::Paths(vec![own_path])),
            _ => {}
        }
        let (scope, declared) = self.config.outdated_by_write(write.path);
        if scope == Scope::Upstream {
            return Some(Outdated::Everything);
        }
        // RFC 9111 section 4.4: the places on the same origin that the reply names, and the target.
        let mut paths: Vec<String> = [header::LOCATION, header::CONTENT_LOCATION]
            .into_iter()
            .filter_map(|name| self.path_named_by(name, write, reply?))
            .collect();
        paths.push(own_path);
        if scope == Scope::Caller {
            paths.push(caller_mark(&write.context.caller));
        }
        let mut all = Vec::new();
        for rule in declared {
            // A pattern of `cache.outdates` counts up to its first wildcard.
            let (start, is_whole_path) = rule.pattern.literal_start();
            if is_whole_path {
                all.push(Outdated::Paths(vec![start]));
            } else {
                all.push(Outdated::Prefix(start));
            }
        }
        all.push(Outdated::Paths(paths));
        Some(Outdated::Several(all))
    }

    /// The normalized path that the header `name` of `reply` refers to, if that lies within this upstream.
    fn path_named_by(&self, name: HeaderName, write: &Write, reply: &Reply) -> Option<String> {
        let reference = fields::text(&reply.headers, name)?;
        let (authority, _) = link::split_authority(reference);
        if authority.is_some() && self.origin.within(reference).is_none() {
            return None;
        }
        let target = link::resolve(&write.call.target, reference)?;
        let path = self.origin.within(query::path_of(&target))?;
        Some(NormalizedPath::read(path).ok()?.as_str().to_owned())
    }
}
