//! Cuts one page from a whole list, as the vendor would have given it. No I/O.
//!
//! The page has the vendor's headers, links and envelope, so an SDK that pages by itself costs no call.
//! That needs paging by number or offset. Wherever the whole list does not show what the vendor would
//! have said, the request is left to the vendor.
//!
//! | File | Job |
//! |---|---|
//! | `request.rs` | Which page a request asks for |
//! | `facts.rs` | What a walk saw of how the vendor pages this list |
//! | `cut.rs` | The page itself |

mod cut;
mod facts;
mod request;

pub use cut::{Cut, WholeList};
pub use facts::PagingFacts;
pub use request::PageRequest;
