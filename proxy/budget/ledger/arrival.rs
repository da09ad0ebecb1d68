//! When a call reached the vendor, as far as the gateway can know.

use crate::clock::Moment;
use serde::{Deserialize, Serialize};

/// The times between which a call reached the vendor.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Arrival {
    /// When the gateway began to write the request.
    pub from: Moment,
    /// When the reply's first byte came, or one guard after the write, whichever is earlier.
    pub by: Moment,
}

impl Arrival {
    pub fn exactly(at: Moment) -> Arrival {
        Arrival { from: at, by: at }
    }

    /// Whether the vendor may have counted the two calls in either order.
    pub fn overlaps(self, other: Arrival) -> bool {
        other.from <= self.by && other.by >= self.from
    }
}
