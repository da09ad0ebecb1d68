//! Promise 3: a list is whole, or the caller is told that it is not. It is never cut short in silence.
//!
//! Promise 6, in `admission`: a vendor call that was paid for is not thrown away, and a list that was admitted gets
//! finished.

mod admission;
mod completeness;
mod django;
mod kept;
mod memory;
mod paging_styles;
mod walking;
