//! Refreshes a kept list by the vendor's checksum: if that has not moved, the held version is still current.

use super::whole::{NextMethod, WholeRead};
use super::{CheapRefresh, KeptRefresh};
use crate::clock::{self, Moment};
use crate::lists::kept::checksum::{ChecksumProbe, Probed};
use crate::lists::kept::notes::PendingInvalidations;
use crate::lists::version::Version;
use crate::problem::Problem;
use std::time::Duration;

pub async fn refresh(
    refresh: &KeptRefresh<'_>,
    probe: &ChecksumProbe,
    pending: &PendingInvalidations,
    full_every: Duration,
) -> Result<CheapRefresh, Problem> {
    let began = clock::now();
    if let Some(whole) = WholeRead::while_falling_back(refresh, began) {
        return Ok(CheapRefresh::Needs(whole));
    }
    let probed = ask(refresh, probe, began).await?;
    let checksum = match &probed.checksum {
        Ok(checksum) => checksum,
        Err(cause) => {
            let next = NextMethod::Given(refresh.list.fall_back(cause.clone(), began));
            return Ok(CheapRefresh::Needs(WholeRead::new("no-checksum", next)));
        }
    };
    refresh.list.record.lock().fallbacks = 0;
    let Some((held, kept)) = refresh.held_with_facts() else {
        let whole = WholeRead::new("no-version", NextMethod::Checksum(probed));
        return Ok(CheapRefresh::Needs(whole));
    };
    let cache = &refresh.lists().cache;
    let next_would_end = began + refresh.list.config.every.0 + kept.walk_took;
    let reason = if kept.checksum.as_ref() != Some(checksum) {
        "checksum-moved"
    } else if !cache.is_valid(held.entry.facts.generation, refresh.fill.read) {
        // A checksum may not cover all that a write can change, such as a masked key.
        "write"
    } else if next_would_end >= kept.walked + full_every {
        "full-every"
    } else if !pending.allow_cheap_refresh(kept) {
        "purge-or-lost-note"
    } else {
        refresh.log("the checksum has not moved, so the version is still current");
        let (facts, kept) = refresh.renewed_facts(held, kept, probed.asked);
        return Ok(CheapRefresh::Made(held.renewed(facts, kept)));
    };
    let whole = WholeRead::new(reason, NextMethod::Checksum(probed));
    Ok(CheapRefresh::Needs(whole))
}

/// The checksum, from a call that other kept lists share where that will do.
async fn ask(
    refresh: &KeptRefresh<'_>,
    probe: &ChecksumProbe,
    began: Moment,
) -> Result<Probed, Problem> {
    let (lists, fill) = (refresh.lists(), refresh.fill);
    // A caller that waits may want the list as it is now, and must not queue behind the background.
    if refresh.is_awaited() {
        return probe.ask(lists, fill.read, fill.generation).await;
    }
    let held_as_of = refresh.held.map_or(Moment(0), Version::as_of);
    let after = held_as_of.max(began - refresh.list.config.every.0 / 2);
    probe.shared(lists, fill.read, fill.generation, after).await
}
