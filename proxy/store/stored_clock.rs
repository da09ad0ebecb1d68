//! Converts times between this process's clock and the store's.

use crate::clock::Moment;

/// The store's clock is ahead of ours by at least `least` and at most `most` microseconds. A time
/// that goes there or comes back is never made later than it was.
#[derive(Clone, Copy, Debug, Default)]
pub struct StoredClock {
    pub least: i64,
    pub most: i64,
}

impl StoredClock {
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
