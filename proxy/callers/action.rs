//! What a request does: whether it reads or writes, and which methods a caller must be allowed for it.
//!
//! This is the one place that decides. `allow` rules look at [`Action::methods`] and [`Action::reading`].
//! The cache, retries and outdating look at the [`Effect`], which travels with the call. Where a request could
//! be read in two ways, both count.
//!
//! An action is decided twice. The first decision is from the head, so that a forbidden request is refused
//! before its body is read. The second is for a POST, whose body may name other methods or show that it only
//! reads. The caller's rules are applied after each.

use super::method_override::{self, PostBody};
use super::reading_post;
use crate::config::{self, Reading, Rules};
use crate::message::{Call, Effect};
use http::{HeaderMap, Method, header};

pub struct Action {
    own: Method,
    /// What the vendor may take the request for, besides its own method.
    others: Vec<Method>,
    post: Post,
    /// Whether its route says that the reply holds secrets.
    is_secret: bool,
}

/// What is known of a POST. Any other request counts as `Writes` here, and goes by its methods.
#[derive(Clone, Copy, PartialEq)]
enum Post {
    Writes,
    /// Its route has POSTs that only read, and its body has not been seen yet.
    Undecided,
    Reads(Reading),
}

impl Action {
    /// From the request's method, its query and its route.
    pub fn of(method: &Method, target: &str, rules: &Rules) -> Action {
        let mut others = method_override::in_query(method, target);
        // A GET that changes something is a POST in all but name.
        if rules.writes && method.is_safe() {
            others.push(Method::POST);
        }
        let may_read = method == Method::POST && rules.may_read && !rules.writes;
        Action {
            own: method.clone(),
            others,
            post: if may_read {
                Post::Undecided
            } else {
                Post::Writes
            },
            is_secret: rules.secret,
        }
    }

    /// Adds the methods that a POST's body names. `configured` are the upstream's `headers`.
    pub fn read_body(&mut self, call: &Call, configured: &HeaderMap) {
        if call.method == Method::POST {
            let body = body_of(call, configured);
            self.others.extend(method_override::in_body(&body));
        }
    }

    /// Decides whether an undecided POST only reads. The caller's rules must be applied again afterwards.
    /// `target` is without the path of the upstream's `url`.
    pub fn decide_post(
        &mut self,
        call: &Call,
        configured: &HeaderMap,
        target: &str,
        upstream: &config::Upstream,
    ) {
        if self.post == Post::Undecided {
            let reading = reading_post::reading_of(upstream, target, &body_of(call, configured));
            self.post = reading.map_or(Post::Writes, Post::Reads);
        }
    }

    /// What the reply shows, if `READ` rules can grant the request. `None` if they cannot.
    pub fn reading(&self) -> Option<Reading> {
        let reading = match self.post {
            // `READ` grants all that `GET` does, and that includes a GET's secrets.
            Post::Writes if self.is_only_get() => return Some(Reading::Plain),
            Post::Writes => return None,
            // An undecided POST passes for a read, so that its body gets read.
            Post::Undecided => Reading::Plain,
            Post::Reads(reading) => reading,
        };
        if !self.others.is_empty() {
            return None;
        }
        if self.is_secret {
            return Some(Reading::Secret);
        }
        Some(reading)
    }

    fn is_only_get(&self) -> bool {
        self.methods()
            .all(|method| matches!(*method, Method::GET | Method::HEAD))
    }

    pub fn own_method(&self) -> &Method {
        &self.own
    }

    pub fn other_methods(&self) -> &[Method] {
        &self.others
    }

    /// The request's own method, and then the others.
    pub fn methods(&self) -> impl Iterator<Item = &Method> {
        std::iter::once(&self.own).chain(&self.others)
    }

    pub fn effect(&self) -> Effect {
        let is_reading_post = matches!(self.post, Post::Reads(_)) && self.others.is_empty();
        if is_reading_post || self.methods().all(Method::is_safe) {
            Effect::Read
        } else {
            Effect::Write
        }
    }
}

/// The `configured` headers take the place of the caller's.
fn body_of<'a>(call: &'a Call, configured: &'a HeaderMap) -> PostBody<'a> {
    let labelled = if configured.contains_key(header::CONTENT_TYPE) {
        configured
    } else {
        &call.headers
    };
    let mut codings = call.headers.get_all(header::CONTENT_ENCODING).iter();
    PostBody {
        types: labelled.get_all(header::CONTENT_TYPE).iter().collect(),
        has_coding: codings.any(|coding| coding != "identity"),
        bytes: &call.body,
    }
}

impl From<Method> for Action {
    /// A request that the gateway answers itself, and so can mean only what it says.
    fn from(own: Method) -> Action {
        Action {
            own,
            others: Vec::new(),
            post: Post::Writes,
            is_secret: false,
        }
    }
}
