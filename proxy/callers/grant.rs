//! One `allow` rule: methods, an upstream and a path.

use crate::config::suggest;
use crate::message::path::{Pattern, glob};
use http::Method;

const METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];

pub struct Grant {
    /// Empty for any.
    methods: Vec<Method>,
    upstream: String,
    path: Pattern,
}

impl Grant {
    pub fn parse(text: &str, upstreams: &[&str]) -> Result<Grant, String> {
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
        let method = |name: &str| {
            let known = METHODS
                .iter()
                .find(|known| known.eq_ignore_ascii_case(name))
                .and_then(|known| known.parse().ok());
            known.ok_or_else(|| {
                format!(
                    "`{name}` is not a method; use `*` or one of {}",
                    METHODS.join(", ")
                )
            })
        };
        let methods = if methods == "*" {
            Vec::new()
        } else {
            methods
                .split([',', '|'])
                .map(method)
                .collect::<Result<_, _>>()?
        };
        Ok(Grant {
            methods,
            upstream: upstream.to_owned(),
            path: Pattern::parse(path)?,
        })
    }

    pub fn names_upstream(&self, upstream: &str) -> bool {
        glob(&self.upstream, upstream)
    }

    /// GET includes HEAD.
    pub fn allows(&self, method: &Method, upstream: &str, path: &str) -> bool {
        let has = |method: &Method| self.methods.contains(method);
        let takes_method =
            self.methods.is_empty() || has(method) || (method == Method::HEAD && has(&Method::GET));
        takes_method && self.names_upstream(upstream) && self.path.grants(path)
    }
}
