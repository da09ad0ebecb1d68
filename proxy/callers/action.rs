//! What a request does: whether it reads or writes, and which methods a caller must be allowed for it.
//!
//! This is the one place that decides. `allow` rules look at [`Action::methods`]. The cache, retries and
//! outdating look at the [`Effect`], which travels with the call. Where a request could be read in two
//! ways, both count.

use super::method_override::{self, PostBody};
use crate::config::Rules;
use crate::message::{Call, Effect};
use http::{HeaderMap, Method, header};

pub struct Action {
    own: Method,
    /// What the vendor may take the request for, besides its own method.
    others: Vec<Method>,
}

impl Action {
    /// From the request's method, its query and its route.
    pub fn of(method: &Method, target: &str, rules: &Rules) -> Action {
        let mut others = method_override::in_query(method, target);
        // A GET that changes something is a POST in all but name.
        if rules.writes && method.is_safe() {
            others.push(Method::POST);
        }
        Action {
            own: method.clone(),
            others,
        }
    }

    /// Adds what the body names. That never changes the effect, since only a POST's body counts.
    /// `configured` are the upstream's `headers`, which take the place of the caller's.
    pub fn read_body(&mut self, call: &Call, configured: &HeaderMap) {
        if call.method != Method::POST {
            return;
        }
        let labelled = if configured.contains_key(header::CONTENT_TYPE) {
            configured
        } else {
            &call.headers
        };
        self.others.extend(method_override::in_body(&PostBody {
            types: labelled.get_all(header::CONTENT_TYPE).iter().collect(),
            has_coding: call
                .headers
                .get_all(header::CONTENT_ENCODING)
                .iter()
                .any(|coding| coding != "identity"),
            bytes: &call.body,
        }));
    }

    pub fn methods(&self) -> impl Iterator<Item = &Method> {
        std::iter::once(&self.own).chain(&self.others)
    }

    pub fn effect(&self) -> Effect {
        if self.methods().all(Method::is_safe) {
            Effect::Read
        } else {
            Effect::Write
        }
    }
}

impl From<Method> for Action {
    /// A request that the gateway answers itself, and so can mean only what it says.
    fn from(own: Method) -> Action {
        Action {
            own,
            others: Vec::new(),
        }
    }
}
