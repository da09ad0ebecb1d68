//! Converts times between this process's clock and the store's.

use crate::clock::Moment;

/// The store's clock is ahead of this process's by at least `least` and at most `most`
/// microseconds. Each conversion takes the bound that gives the earlier time, so a time that goes
/// to the store or comes back is never made later than it was.
#[derive(Clone, Copy, Debug, Default)]
pub struct StoredClock {
    pub least: i64,
    pub most: i64,
}

impl StoredClock {
    /// For a clock whose offset is known exactly.
    pub fn ahead_by(micros: i64) -> StoredClock {
        StoredClock {
            least: micros,
            most: micros,
        }
    }

    pub fn to_store(self, local: Moment) -> Moment {
        local.shifted(self.least)
    }

    pub fn to_local(self, stored: Moment) -> Moment {
        stored.shifted(-self.most)
    }
}
