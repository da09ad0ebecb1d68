//! `POST /purge` and `POST /resume`, with which ops make the gateway forget what a vendor has told it.

use crate::cache::Outdated;
use crate::message::path::NormalizedPath;
use crate::message::{Reply, query};
use crate::problem::{Code, Problem};
use crate::snapshot::{Snapshot, Stack};
use http::StatusCode;
use serde_json::json;

/// Clears the pauses, limits and counts that were learnt from the vendor.
pub fn resume(snapshot: &Snapshot, target: &str) -> Result<Reply, Problem> {
    if query::pairs(target).any(|(name, _)| name != "upstream") {
        return Err(Code::BadRequest.because("/resume takes only `upstream`."));
    }
    let mut names = Vec::new();
    for upstream in chosen(snapshot, target)? {
        upstream.budget.current().resume();
        names.push(&upstream.label);
    }
    Ok(Reply::json(StatusCode::OK, &json!({ "resumed": names })))
}

/// Outdates cached replies.
pub async fn purge(snapshot: &Snapshot, target: &str) -> Result<Reply, Problem> {
    if query::pairs(target).any(|(name, _)| name != "upstream" && name != "prefix") {
        return Err(Code::BadRequest.because("/purge takes only `upstream` and `prefix`."));
    }
    let prefix = prefix_in(target)?;
    // All accounts of an upstream share one record of what is outdated, so they are purged as one.
    let stacks = chosen(snapshot, target)?;
    let mut names: Vec<&String> = stacks.iter().map(|stack| &stack.name).collect();
    names.dedup();
    for name in &names {
        if let Some(upstream) = snapshot.upstreams.get(*name) {
            purge_upstream(upstream, prefix.as_deref()).await?;
        }
    }
    Ok(Reply::json(StatusCode::OK, &json!({ "purged": names })))
}

async fn purge_upstream(upstream: &Stack, prefix: Option<&str>) -> Result<(), Problem> {
    let lists = &upstream.lists;
    let Some(prefix) = prefix else {
        lists.purge(&Outdated::Everything).await?;
        return Ok(());
    };
    lists.purge(&Outdated::Prefix(prefix.to_owned())).await?;
    // The path may have been copied from a caller's URL, with the upstream's name before it. Purging too much
    // does no harm.
    if let Some(rest) = prefix.strip_prefix(&format!("/{}", upstream.name.to_lowercase())) {
        lists.purge(&Outdated::Prefix(rest.to_owned())).await?;
    }
    Ok(())
}

/// The query's `prefix`, as a normalized path.
fn prefix_in(target: &str) -> Result<Option<String>, Problem> {
    let Some(prefix) = parameter(target, "prefix") else {
        return Ok(None);
    };
    // As in `cache.outdates`, a pattern counts up to its first wildcard.
    let literal = query::path_of(&prefix)
        .split('*')
        .next()
        .unwrap_or_default();
    let path = format!("/{literal}");
    let path = NormalizedPath::read(&path)
        .map_err(|what| Code::BadRequest.because(format!("`prefix` holds {what}.")))?;
    Ok(Some(path.as_str().to_owned()))
}

/// The stacks that the query's `upstream` names. An upstream's name covers callers' own accounts there, and
/// `UPSTREAM@CALLER` is one such account. Without the parameter, all stacks are chosen.
fn chosen<'a>(snapshot: &'a Snapshot, target: &str) -> Result<Vec<&'a Stack>, Problem> {
    let mut stacks: Vec<&Stack> = snapshot.stacks().map(|stack| &**stack).collect();
    if let Some(name) = parameter(target, "upstream") {
        stacks.retain(|stack| stack.name == name || stack.label == name);
    }
    if stacks.is_empty() {
        return Err(
            Code::UnknownUpstream.because("`upstream` names no upstream. /status lists them.")
        );
    }
    Ok(stacks)
}

/// An empty parameter counts as left out.
fn parameter(target: &str, name: &str) -> Option<String> {
    query::get(target, name).filter(|value| !value.is_empty())
}
