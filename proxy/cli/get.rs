//! `sluicegate check --connect --get UPSTREAM/PATH`.

use super::say;
use crate::config::{Config, suggest};
use crate::message::path::NormalizedPath;
use crate::message::query;
use crate::snapshot::Stack;

pub struct Get {
    pub upstream: String,
    target: String,
    path: NormalizedPath<'static>,
}

impl Get {
    /// The error is ready to print.
    pub fn parse(wanted: &str, config: &Config) -> Result<Get, String> {
        let wanted = wanted.trim_start_matches('/');
        let (name, target) = wanted
            .split_once('/')
            .ok_or("--get takes an upstream and a path, as in intra/v2/campus")?;
        let Some(upstream) = config.upstreams.get(name) else {
            let hint = suggest(name, config.upstreams.keys().map(String::as_str));
            return Err(format!("--get: there is no upstream `{name}`; {hint}"));
        };
        let target = format!("/{}", target.replace(' ', "%20"));
        let path = NormalizedPath::read(query::path_of(&target))
            .map_err(|what| format!("--get: the path holds {what}"))?;
        if upstream.deny.iter().any(|rule| rule.pattern.covers(&path)) {
            return Err("--get: this path is in the upstream's `deny`".into());
        }
        Ok(Get {
            upstream: name.to_owned(),
            path: path.into_owned(),
            target,
        })
    }

    /// Prints each call and the verdict. Returns whether all is well.
    pub async fn run(&self, upstream: &Stack) -> bool {
        let target = format!("{}{}", upstream.origin.base, self.target);
        let inspection = upstream
            .lists
            .inspect(&target, &upstream.config.rules_for(&self.path))
            .await;
        for line in inspection.lines.iter().flat_map(|lines| lines.lines()) {
            say(format!("  {line}"));
        }
        inspection.is_sound
    }
}
