//! Reads that neither look in the cache nor fill it.

use super::directives::Directives;
use super::{Cache, CacheResponse, Outcome, Request, conditions, entry};
use crate::context::RequestContext;
use crate::lists::{FetchRequest, Resumption, Shape};
use crate::message::Call;
use crate::problem::Problem;
use http::{Method, header};
use std::sync::Arc;

impl Cache {
    pub(super) async fn pass(
        &self,
        request: &Request,
        context: &Arc<RequestContext>,
    ) -> Result<CacheResponse, Problem> {
        let Request {
            call, rules, shape, ..
        } = request;
        if *shape == Shape::default() {
            let fetch = FetchRequest {
                call,
                shape: *shape,
                rules,
                context,
                resumption: None,
                ahead: &|_, _| 0,
            };
            return Ok(CacheResponse::new(
                self.lists.fetch(&fetch).await?.reply.into(),
                Outcome::Bypass,
            ));
        }
        Box::pin(self.pass_list(request, context)).await
    }

    async fn pass_list(
        &self,
        Request {
            call,
            rules,
            shape,
            path,
            ..
        }: &Request,
        context: &Arc<RequestContext>,
    ) -> Result<CacheResponse, Problem> {
        // The caller's conditions are about the whole list, which the vendor has never seen.
        let mut plain = Call {
            method: Method::GET,
            ..call.clone()
        };
        conditions::remove(&mut plain.headers);
        let asked = Directives::of_request(&call.headers);
        let generation = if rules.cache && !asked.no_store && call.body.is_empty() {
            self.writes.current().await.ok()
        } else {
            None
        };
        let key = self.key_of(call, *shape);
        let is_valid = |generation| self.writes.is_valid(generation, path.as_str());
        let resumption = generation.map(|generation| Resumption {
            key: &key,
            generation,
            is_valid: &is_valid,
            max_age: asked.oldest_page(),
        });
        let mut reply = self
            .lists
            .fetch(&FetchRequest {
                call: &plain,
                shape: *shape,
                rules,
                context,
                resumption,
                ahead: &|_, _| 0,
            })
            .await?
            .into_reply();
        if reply.headers.contains_key(crate::message::names::LIST) {
            let given = self.rate_headers_in(&reply.headers);
            reply.headers.extend(
                self.budget
                    .rate_headers(&given)
                    .into_iter()
                    .collect::<http::HeaderMap>(),
            );
        }
        let validated = reply.headers.contains_key(header::ETAG)
            || reply.headers.contains_key(header::LAST_MODIFIED);
        let wanted = conditions::wanted(
            &call.headers,
            reply.status,
            &reply.headers,
            reply.body.bytes().map(|body| body.len()),
        );
        Ok(CacheResponse::new(
            if validated {
                entry::narrowed(reply, wanted)
            } else {
                reply
            }
            .into(),
            Outcome::Bypass,
        ))
    }
}
