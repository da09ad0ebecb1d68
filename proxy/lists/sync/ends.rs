//! Items that end, such as sessions. The query for changes finds an item when it begins, and the
//! query here finds it when it ends.

use super::SyncStop;
use super::refresh::{Refresh, name_in, range_since, time_in, unusable};
use super::windows::Window;
use crate::clock::{self, WallTime};
use crate::config::Ends;
use crate::message::query;
use foldhash::HashMap;

impl Refresh<'_> {
    /// Reads the items that ended from `since` on. They leave a list of open items, and are updated in any other.
    ///
    /// The vendor gave the total no earlier than `counted_at`, by its own clock. An item that ended
    /// after that may be in the total although it has now left our copy. If such items explain the whole
    /// difference, the total is corrected, and no page is read to look for them. They could hide a
    /// difference with another cause, but only until the next refresh.
    pub async fn read_ends(
        &mut self,
        ends: &Ends,
        since: WallTime,
        counted_at: WallTime,
    ) -> Result<(), SyncStop> {
        let own_target = &self.request.call.target;
        let open_filter = ends.open.iter().find(|pair| has_pair(own_target, pair));
        let range = self.filter(Some(&ends.range)).ok_or_else(|| {
            unusable("the list's own query has the parameter that asks what has ended")
        })?;
        let mut target = self.target_with(&range_since(range, since));
        if let Some(pair) = open_filter {
            target = query::without(&target, |name| name == name_in(pair)).into_owned();
        }

        let mut ended_at = HashMap::default();
        let mut start = 0;
        self.calls_left += 1;
        loop {
            let at = clock::now();
            let size = self.grid.largest;
            let (page, total) = self.read(&target, Window { start, size }).await?;
            for item in &page.items {
                match time_in(item, &ends.field) {
                    Some(end) if end.secs() >= since.secs() => ended_at.insert(item.key, end),
                    _ => return Err(unusable(format!("the vendor ignores `{}`", name_in(range)))),
                };
            }
            if open_filter.is_none() {
                self.mirror.update(&page.items, at);
            }
            start += page.len();
            if start >= total {
                break;
            }
        }
        if open_filter.is_some() {
            self.drop_ended(&ended_at, counted_at);
        }
        Ok(())
    }

    fn drop_ended(&mut self, ended_at: &HashMap<u64, WallTime>, counted_at: WallTime) {
        let ends = self
            .mirror
            .items()
            .filter_map(|item| ended_at.get(&item.key));
        let maybe_counted = ends.filter(|end| **end >= counted_at).count() as u64;
        self.mirror
            .remove(|_, item| ended_at.contains_key(&item.key));
        let count = self.mirror.count();
        if (count..=count + maybe_counted).contains(&self.total) {
            self.total = count;
        }
    }
}

fn has_pair(target: &str, pair: &str) -> bool {
    pair.split_once('=')
        .is_some_and(|(name, value)| query::get(target, name).as_deref() == Some(value))
}
