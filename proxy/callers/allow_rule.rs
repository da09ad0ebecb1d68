//! One `allow` rule: methods, an upstream and a path.
//!
//! A path is forwarded as it was written, and a vendor may read several spellings as one path. So a rule,
//! which grants, is matched strictly: with its case, after one decoding. What forbids, such as `deny`, is
//! matched against the normalized path. A rule does not look at the query.

use crate::config::{Reading, suggest};
use crate::message::path::{Pattern, glob};
use http::Method;

const METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
/// These stand where a method does, and grant by what a request does.
const READINGS: [(&str, Reading); 2] =
    [("READ", Reading::Plain), ("READ_SECRETS", Reading::Secret)];

pub struct AllowRule {
    /// `None` allows any method.
    methods: Option<Vec<Method>>,
    /// From `READ` or `READ_SECRETS`: the most that a request that only reads may show, whatever its method.
    reading: Option<Reading>,
    upstream: String,
    path: Pattern,
}

impl AllowRule {
    pub fn parse(text: &str, upstreams: &[&str]) -> Result<AllowRule, String> {
        let text = text.trim().replace(", ", ",");
        let (methods, place) = text
            .split_once(char::is_whitespace)
            .ok_or("write a rule as \"METHOD upstream/path\", such as \"GET intra/**\"")?;
        let place = place.trim().trim_start_matches('/');
        let (upstream, path) = match place.split_once('/') {
            Some(parts) => parts,
            None if place == "**" => ("*", "**"),
            None => {
                return Err(format!(
                    "this rule has no path; for the whole upstream write `{place}/**`"
                ));
            }
        };
        if !upstreams.iter().any(|name| glob(upstream, name)) {
            return Err(format!(
                "there is no upstream `{upstream}`; {}",
                suggest(upstream, upstreams.iter().copied())
            ));
        }
        let (methods, reading) = if methods == "*" {
            (None, None)
        } else {
            let (methods, reading) = parse_methods(methods)?;
            (Some(methods), reading)
        };
        Ok(AllowRule {
            methods,
            reading,
            upstream: upstream.to_owned(),
            path: Pattern::parse(path)?,
        })
    }

    pub fn names_upstream(&self, upstream: &str) -> bool {
        glob(&self.upstream, upstream)
    }

    /// GET includes HEAD.
    pub fn allows(&self, method: &Method, upstream: &str, path: &str) -> bool {
        let takes_method = self.methods.as_ref().is_none_or(|methods| {
            methods.contains(method) || (method == Method::HEAD && methods.contains(&Method::GET))
        });
        takes_method && self.names_upstream(upstream) && self.path.grants(path)
    }

    pub fn allows_reading(&self, reading: Reading, upstream: &str, path: &str) -> bool {
        let covers_reading = self.reading.is_some_and(|most| most >= reading);
        covers_reading && self.names_upstream(upstream) && self.path.grants(path)
    }
}

fn parse_methods(list: &str) -> Result<(Vec<Method>, Option<Reading>), String> {
    let mut methods = Vec::new();
    let mut most = None;
    for name in list.split([',', '|']) {
        let upper = name.to_ascii_uppercase();
        if let Some((_, reading)) = READINGS.iter().find(|(known, _)| *known == upper) {
            most = most.max(Some(*reading));
        } else if METHODS.contains(&upper.as_str()) {
            methods.extend(upper.parse::<Method>());
        } else {
            return Err(format!(
                "`{name}` is not a method; use `*` or one of {}, READ, READ_SECRETS",
                METHODS.join(", ")
            ));
        }
    }
    Ok((methods, most))
}
