//! Sends a write on, and outdates what it may have changed.

use super::{Cache, CacheResponse, Outcome, Outdated};
use crate::budget::QueuePlace;
use crate::config::{Rules, Scope};
use crate::context::RequestContext;
use crate::message::path::NormalizedPath;
use crate::message::{Call, Reply, fields, link, query};
use crate::problem::Problem;
use futures_util::future::BoxFuture;
use http::header;
use std::sync::Arc;
use std::time::Duration;

/// A write's reply is read up to here before the cache is outdated, as the vendor may still be at work until it ends.
const WRITE_REPLY: usize = 1 << 20;

/// Stands in a path's place for all that `caller` reads. No path starts like it.
pub fn mark_of(caller: &str) -> String {
    format!("\ncaller:{caller}")
}

pub struct Write<'a> {
    pub call: &'a Call,
    pub path: &'a NormalizedPath<'a>,
    pub rules: &'a Rules,
    pub context: &'a Arc<RequestContext>,
}

impl Cache {
    /// `note` runs before the write is sent and when it is over, with how much longer it may take.
    pub async fn write<'a>(
        &self,
        write: &Write<'_>,
        note: impl Fn(Duration) -> BoxFuture<'a, ()> + Sync,
    ) -> Result<CacheResponse, Problem> {
        let max_wait = write.rules.max_wait;
        let timeout = self.config.timeout.0;
        let mut reply = Err(Problem::caller_gone());
        let writing = async {
            note(max_wait + timeout).await;
            let place = QueuePlace::new(write.context, max_wait);
            reply = (self.session.send(write.call, place, &|_, _| WRITE_REPLY)).await;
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
        Ok(CacheResponse::new(reply?.into(), Outcome::Write))
    }

    /// RFC 9111 section 4.4: the target, and the places on the same origin that the reply names.
    fn outdated_by(&self, request: &Write, reply: Option<&Reply>) -> Option<Outdated> {
        let own = request.path.as_str().to_owned();
        let (scope, declared) = self.config.outdated_by_write(request.path);
        match reply.map(|reply| reply.status.as_u16()) {
            Some(401 | 403 | 405 | 429) => return None,
            // A vendor that sets its own lifetimes is trusted to have changed nothing when it refuses.
            Some(400..500) if request.rules.ttl.is_none() && !self.config.has_ttl() => return None,
            Some(404) => return Some(Outdated::Paths(vec![own])),
            _ if scope == Scope::Upstream => return Some(Outdated::Everything),
            _ => {}
        }
        let origin = &self.origin;
        let named = [header::LOCATION, header::CONTENT_LOCATION]
            .into_iter()
            .filter_map(|name| {
                let reference = fields::text(&reply?.headers, name)?;
                let is_ours = link::split_authority(reference).0.is_none()
                    || origin.within(reference).is_some();
                let target = link::resolve(&request.call.target, reference).filter(|_| is_ours)?;
                Some(
                    NormalizedPath::read(origin.within(query::path_of(&target))?)
                        .ok()?
                        .as_str()
                        .to_owned(),
                )
            });
        let caller = (scope == Scope::Caller).then(|| mark_of(&request.context.caller));
        let paths = Outdated::Paths(named.chain([own]).chain(caller).collect());
        let declared = declared
            .iter()
            .map(|rule| match rule.pattern.literal_start() {
                (path, true) => Outdated::Paths(vec![path]),
                (start, false) => Outdated::Prefix(start),
            });
        Some(Outdated::Several(declared.chain([paths]).collect()))
    }
}
