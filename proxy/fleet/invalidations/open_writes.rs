//! This replica's writes to one account, which go to Redis in batches under one announcement. No I/O.

use crate::cache::Outdated;
use crate::clock::Moment;
use crate::store::StoreError;
use std::time::Duration;
use tokio::sync::watch;

/// When no other replica can still be serving what the batch has outdated.
pub type BatchOutcome = Result<Moment, StoreError>;

pub enum WriteReport {
    /// With the longest that its call can take.
    Begun(Duration),
    StillOpen,
    Ended(Option<Outdated>),
    Purged(Outdated),
}

/// What was reported while the batch before it was on its way: at most one item for each open request.
#[derive(Default)]
pub struct WriteBatch {
    pub outdated: Vec<Outdated>,
    ended: usize,
    /// A write in it may have changed something. Unlike a purge, that cannot be refused any more.
    pub ends_changes: bool,
    pub outcome: watch::Sender<Option<BatchOutcome>>,
}

#[derive(Default)]
pub struct OpenWrites {
    /// Writes whose end no batch has taken yet.
    count: usize,
    longest: Duration,
    next: Option<WriteBatch>,
    pub last_sent: Moment,
}

impl OpenWrites {
    /// Also says whether this begins a batch, which somebody then has to send.
    pub fn report(&mut self, report: WriteReport) -> (watch::Receiver<Option<BatchOutcome>>, bool) {
        let is_first = self.next.is_none();
        let batch = self.next.get_or_insert_default();
        match report {
            WriteReport::Begun(timeout) => {
                self.count += 1;
                self.longest = self.longest.max(timeout);
            }
            WriteReport::StillOpen => {}
            WriteReport::Ended(outdated) => {
                batch.ended += 1;
                batch.ends_changes |= outdated.is_some();
                batch.outdated.extend(outdated);
            }
            WriteReport::Purged(outdated) => batch.outdated.push(outdated),
        }
        (batch.outcome.subscribe(), is_first)
    }

    /// The batch to send, and the longest timeout of the writes that stay open after it, if any do.
    pub fn take(&mut self, now: Moment) -> (WriteBatch, Option<Duration>) {
        let mut batch = self.next.take().unwrap_or_default();
        if batch.outdated.contains(&Outdated::Everything) {
            batch.outdated = vec![Outdated::Everything];
        }
        self.last_sent = now;
        self.count -= batch.ended;
        if self.count == 0 {
            self.longest = Duration::ZERO;
        }
        (batch, (self.count > 0).then_some(self.longest))
    }
}
