//! Reads a vendor's reply as a page: its items, and what it says about the rest of the list.
//!
//! # Terms
//!
//! - The *items* are the elements of the array that `lists.items` names.
//! - The *envelope* is the JSON around the items. A body that is a bare array has an empty envelope.
//! - A *sign* is a header or field that APIs usually use for paging, such as `has_more`. Signs are read
//!   whether or not the config names them, so that a wrong config cannot cut a list short in silence.
//! - A *record* is a reply that is no list.
//!
//! # Invariants
//!
//! - An item is a slice of the reply's body. It is never decoded and written again, so it keeps its bytes.
//! - A page's items are counted against `server.max_buffered` before anything is allocated for them.
//!
//! # Files
//!
//! | File | Job |
//! |---|---|
//! | `reply.rs` | Unpacks and counts a reply, on another thread if it is large |
//! | `recognize.rs` | Whether a first reply is a list, and whether a later reply is a page or an error |
//! | `page.rs` | A page and its items, as the config describes them |
//! | `signs.rs` | The usual signs of paging |
//! | `index.rs` | Where the items are in a whole list's body |
//! | `json.rs` | Finds parts of a JSON text without copying them |
//! | `suggest.rs` | The config lines that fit a reply, for `check --connect --get` |

pub mod index;
pub mod json;
pub mod page;
pub mod recognize;
pub mod reply;
pub mod signs;
pub mod suggest;
