//! This replica's writes to one account, which go to Redis in batches under one announcement. No I/O.

use crate::cache::Outdated;
use crate::clock::Moment;
use crate::store::StoreError;
use std::time::Duration;
use tokio::sync::watch;

/// The time from which no other replica can still be serving what the batch has outdated.
pub type BatchOutcome = Result<Moment, StoreError>;

pub enum WriteReport {
    /// A write is about to be sent, and its call can take this long at most.
    Begun(Duration),
    /// Renews the announcement.
    StillOpen,
    /// A write is over, and has outdated this if anything.
    Ended(Option<Outdated>),
    Purged(Outdated),
}

/// What was reported while the batch before it was on its way: at most one item for each open request.
#[derive(Default)]
pub struct WriteBatch {
    pub outdated: Vec<Outdated>,
    ended: usize,
    /// A write in the batch may have changed something. A purge that cannot be recorded simply fails, but
    /// such a write has happened and must be recorded later.
    pub ends_changes: bool,
    pub outcome: watch::Sender<Option<BatchOutcome>>,
}

#[derive(Default)]
pub struct OpenWrites {
    /// Writes whose end no batch has taken yet.
    count: usize,
    /// The longest timeout of any write since `count` was last zero.
    longest: Duration,
    next: Option<WriteBatch>,
    pub last_sent: Moment,
}

impl OpenWrites {
    /// Adds `report` to the next batch. Returns where the batch's outcome will appear, and whether the report
    /// has begun that batch, which the caller then has to send.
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
            return (batch, None);
        }
        (batch, Some(self.longest))
    }
}
